#!/usr/bin/env bash
# Set everything up, and run the tests. Arguments go to pytest.
source "$(dirname "$0")/setup.sh" dev
pytest --numprocesses auto --maxprocesses 8 --dist worksteal -q "$@"
