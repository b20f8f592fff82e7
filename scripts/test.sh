#!/usr/bin/env bash
# Set everything up, and run all but the slow tests. Arguments go to pytest: -m "" runs all.
source "$(dirname "$0")/setup.sh" dev
pytest --numprocesses auto --maxprocesses 8 --dist worksteal -q -m "not slow" "$@"
