#!/bin/sh
# Makes .venv in the project's folder and installs torchmm there, with the extras named in $1.
set -eu
cd "$(dirname "$0")/.."
stamp=".venv/installed-$1"
if ! cmp -s setup.cfg "$stamp"; then
  [ -x .venv/bin/pip ] || "${PYTHON:-python3}" -m venv .venv
  .venv/bin/python -m pip install -e ".[$1]"
  cp setup.cfg "$stamp"
fi
