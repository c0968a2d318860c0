"""What an audit's result says beyond its probability: the label, and the nearest and a typical failure."""

from dataclasses import replace

import numpy as np

from nnrare.audits.explanation import Explanation
from nnrare.audits.nearest import NearestSearch
from nnrare.audits.problems import AuditProblem
from nnrare.core import Estimate, Run


def described(
    estimate: Estimate, problem: AuditProblem, search: NearestSearch, explanation: Explanation, run: Run
) -> Estimate:
    audited, estimate = problem.audited, problem.with_offsets(estimate, run.stream)
    nearest = np.zeros(audited.network.features) if audited.wrong else search(estimate)
    return replace(
        estimate.warned(*audited.warnings),
        label=audited.label,
        prediction=audited.prediction,
        wrong_without_noise=audited.wrong,
        class_names=audited.criterion.names_of([audited.label, audited.prediction, *estimate.classes]),
        noise=problem.chain.spec,
        failure=explanation(problem, estimate.examples.sample),
        distance=None if nearest is None else float(np.linalg.norm(nearest)),
        distance_proven=estimate.distance_proven or audited.wrong,
        examples=replace(estimate.examples, nearest=nearest, sample=None),
    )
