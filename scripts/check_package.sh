#!/bin/sh
# Installs the committed project from a wheel and from a git URL, and runs the demo from each, outside the checkout.
set -eu
root="$(cd "$(dirname "$0")/.." && pwd)"
python="$root/.venv/bin/python"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
cd "$work"
git clone -q "$root" clone
"$python" -m pip wheel -q --no-deps -w wheel ./clone
for source in wheel/*.whl "git+file://$root"; do
  rm -rf site torchmm-demo
  "$python" -m pip install -q --no-deps --target site "$source"
  PYTHONPATH="$work/site" "$python" -c "import sys, torchmm; sys.exit('site' not in torchmm.__file__.split('/'))"
  PYTHONPATH="$work/site" "$python" site/bin/torchmm demo
  test -s torchmm-demo/deblur.png
done
