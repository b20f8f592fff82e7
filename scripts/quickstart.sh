#!/usr/bin/env bash
# Set everything up, solve Pendulum-v1, and roll the policy out in Gymnasium's own environment.
exec "${PYTHON:-python3}" "$(dirname "$0")/launch.py" quickstart "$@"
