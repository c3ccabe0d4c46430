#!/bin/sh
# Sets everything up, then runs the quick tests. Arguments go to pytest: `-m slow` runs the others, `-m ""` all.
set -eu
cd "$(dirname "$0")/.."
sh scripts/setup.sh test
exec .venv/bin/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m "not slow" "$@"
