#!/bin/sh
# Sets everything up, then runs the tests. Arguments go to pytest.
set -eu
cd "$(dirname "$0")/.."
sh scripts/setup.sh test
exec .venv/bin/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal "$@"
