"""Rerun Bai, Huang, Lam and Zhao's paper on probabilistic efficiency in rare-event simulation."""

import sys

from nnrare.papers.common import run_script
from nnrare.papers.probabilistic_efficiency import EXPERIMENTS

if __name__ == "__main__":
    sys.exit(run_script(__doc__, EXPERIMENTS))
