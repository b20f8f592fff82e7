#!/usr/bin/env bash
# Set everything up, and run all but the slow tests. Arguments go to pytest: -m "" runs all.
exec "${PYTHON:-python3}" "$(dirname "$0")/launch.py" test "$@"
