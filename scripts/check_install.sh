#!/usr/bin/env bash
# Install the wheel, and then the git URL, into an empty environment outside the checkout, and
# solve Pendulum-v1 with each, with no extras. It checks the last commit.
set -euo pipefail
root="$(cd "$(dirname "$0")/.." && pwd)"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
cd "$work"

git clone -q "$root" source
"${PYTHON:-python3}" -m venv empty
empty/bin/pip wheel -qq --no-deps --wheel-dir dist ./source
empty/bin/python -m zipfile --list dist/*.whl > contents
for file in torchfvi/py.typed torchfvi_envs/py.typed licenses/LICENSE; do
  grep -q "$file" contents || { echo "The wheel lacks $file." >&2; exit 1; }
done

for package in dist/*.whl "git+file://$work/source"; do
  empty/bin/pip uninstall -qq --yes torchfvi
  empty/bin/pip install -qq --no-compile --constraint "$root/constraints.txt" "$package"
  empty/bin/torchfvi solve Pendulum-v1
done
