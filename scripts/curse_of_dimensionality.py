"""Rerun Bai, Dieker and Lam, "Curse of dimensionality in rare-event simulation"."""

import sys

from nnrare.papers.common import run_script
from nnrare.papers.curse_of_dimensionality import EXPERIMENTS

if __name__ == "__main__":
    sys.exit(run_script(__doc__, EXPERIMENTS))
