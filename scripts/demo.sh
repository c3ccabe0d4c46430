#!/bin/sh
# Sets everything up, then runs the demo.
set -eu
root="$(dirname "$0")/.."
sh "$root/scripts/setup.sh" files,examples
exec "$root/.venv/bin/torchmm" demo "$@"
