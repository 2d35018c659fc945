"""``python -m mor_fit``, the same as ``mor-fit``."""

import sys

from mor_fit.cli import main

if __name__ == "__main__":
    sys.exit(main())
