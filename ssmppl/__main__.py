"""`python -m ssmppl`."""

import sys

from ssmppl.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
