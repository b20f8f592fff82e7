#!/usr/bin/env bash
# Run the tests with each dependency at the oldest version that pyproject.toml admits, without ONNX
# and Ray. On Linux that PyTorch is a download of about 3 GB, so .ci/run leaves this out. Arguments
# go to pytest. $TORCHFVI_VENV keeps the environment for the next time.
set -euo pipefail
cd "$(dirname "$0")/.."
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
venv="${TORCHFVI_VENV:-$work/venv}"

"${PYTHON:-python3}" -m venv "$venv"
"$venv/bin/python" - > "$work/floors.txt" <<'END'
import tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
extras = project["optional-dependencies"]
for wanted in project["dependencies"] + extras["plot"] + extras["baselines"]:
    print(wanted.partition(",")[0].replace(">=", "=="))
END
"$venv/bin/pip" install -qq --no-compile --requirement "$work/floors.txt" \
  --editable . pandas pytest pytest-xdist quantecon
# Old versions warn of each other's ways, and that PyTorch of every exported program that it opens.
PATH="$venv/bin:$PATH" pytest -q -W default::DeprecationWarning \
  -W ignore::UserWarning:torch.fx.graph -W ignore::UserWarning:torch.export._unlift \
  -k "not onnx and not export.md" "$@"
