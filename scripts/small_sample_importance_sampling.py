"""Rerun Glynn and Choi, "Small-sample behavior for importance sampling rare-event estimators"."""

import sys

from nnrare.papers.common import run_script
from nnrare.papers.small_sample_importance_sampling import EXPERIMENTS

if __name__ == "__main__":
    sys.exit(run_script(__doc__, EXPERIMENTS))
