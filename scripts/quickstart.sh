#!/usr/bin/env bash
# Set everything up, solve Pendulum-v1, and roll the policy out in Gymnasium's own environment.
source "$(dirname "$0")/setup.sh" plot
torchfvi solve Pendulum-v1 "$@"
echo "To use torchfvi and tensorboard in this shell: source $venv/bin/activate"
