#!/usr/bin/env bash
# Install this checkout and the given extras into .venv (or $TORCHFVI_VENV), at the pinned versions.
# Source it to get that environment on the PATH. It does nothing if all is in place.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
"${PYTHON:-python3}" scripts/launch.py setup "${1:-plot}"
export PATH="${TORCHFVI_VENV:-$PWD/.venv}/bin:$PATH"
