import sys

from nnrare.cli import main

if __name__ == "__main__":
    sys.exit(main())
