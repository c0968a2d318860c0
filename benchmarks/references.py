"""Make the long runs that the real networks' results are judged by, and store them beside this file.

They are by subset simulation, which gives none of those results: `auto` uses it only as the second opinion. Its seed is
one that no benchmark uses.
"""

import argparse
import json

from benchmarks.common import use_one_thread
from benchmarks.networks import CALIBRATED, PARETO, REFERENCES
from nnrare.estimators.auto.verdict import log_error

_SEED = -1
# A reference is this many times as precise as the results that it judges, unless its budget ends first.
_FINER = 4
_BUDGET, _PARETO_BUDGET, _CNN_BUDGET = 10**8, 3_000_000, 1_500_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", metavar="TEXT", help="just the audits whose names hold this")
    options = parser.parse_args()
    use_one_thread()
    for audit, rtol in CALIBRATED.items():
        if options.only in str(audit):
            budget = _CNN_BUDGET if audit.network == "cnn" else _PARETO_BUDGET if audit == PARETO else _BUDGET
            result = audit(method="subset", rtol=rtol / _FINER, seed=_SEED, max_evaluations=budget)
            print(audit, repr(result), flush=True)
            stored = json.loads(REFERENCES.read_text()) if REFERENCES.exists() else {}
            stored[str(audit)] = {
                "probability": float(f"{result.probability:.4g}"),
                "error": round(log_error(result), 4),
                "evaluations": result.evaluations,
            }
            REFERENCES.write_text(json.dumps(stored, indent=2, sort_keys=True) + "\n")


if __name__ == "__main__":
    main()
