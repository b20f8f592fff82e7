#!/usr/bin/env bash
# Install this checkout and the given extras into .venv (or $TORCHFVI_VENV), at the pinned versions.
# Source it to get that environment on the PATH. It does nothing if all is in place.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
extras="${1:-plot}"
venv="${TORCHFVI_VENV:-$PWD/.venv}"
stamp="$venv/installed-$extras"

[ -x "$venv/bin/pip" ] || "${PYTHON:-python3}" -m venv "$venv"
if ! cat pyproject.toml constraints.txt | cmp -s - "$stamp"; then
  echo "Installing torchfvi[$extras] into $venv ..." >&2
  "$venv/bin/pip" install -qq --constraint constraints.txt --editable ".[$extras]"
  cat pyproject.toml constraints.txt > "$stamp"
fi
export PATH="$venv/bin:$PATH"
