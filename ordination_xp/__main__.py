"""`python -m ordination_xp` is the command line."""

import sys

from ordination_xp.cli import main

if __name__ == "__main__":
    sys.exit(main())
