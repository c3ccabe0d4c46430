"""`python -m torchmm` is the `torchmm` command."""

import sys

from torchmm.cli import main

if __name__ == "__main__":
    sys.exit(main())
