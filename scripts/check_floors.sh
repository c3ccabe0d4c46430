#!/bin/sh
# Runs the tests on the oldest Python and the lowest version of each dependency that setup.cfg allows.
# PYTHON names that interpreter, FLOORS_VENV the folder of the environment. Arguments go to pytest.
set -eu
cd "$(dirname "$0")/.."
oldest="$(sed -n 's/^python_requires *= *>= *//p' setup.cfg)"
python="${PYTHON:-python$oldest}"
venv="${FLOORS_VENV:-.venv-floors}"
stamp="$(pwd; cat setup.cfg)"
if [ "$stamp" != "$(cat "$venv/installed" 2>/dev/null)" ]; then
  if [ "$("$python" -c 'import sys; print(*sys.version_info[:2], sep=".")')" != "$oldest" ]; then
    echo "Set PYTHON to a Python $oldest interpreter: $python is not one." >&2
    exit 1
  fi
  [ -x "$venv/bin/pip" ] || "$python" -m venv "$venv"
  sed -n 's/^ \{1,\}\([A-Za-z0-9_.-]*\)>=\([0-9.]*\).*/\1==\2/p' setup.cfg > "$venv/floors.txt"
  "$venv/bin/python" -m pip install -q -r "$venv/floors.txt" -e ".[test]"
  printf '%s\n' "$stamp" > "$venv/installed"
fi
exec "$venv/bin/python" -m pytest -q "$@"
