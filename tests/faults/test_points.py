"""Time limits, rounding and ties, where other solvers have claimed more than the model bears out."""

import math

import pytest
import torch

import nnrare
from nnrare.audits.points import REPLAY_TOLERANCE
from tests.cases import SOUND, Function, assert_near, audit, dense, random_dense, tail

SOLVERS = ["tree", "cvxpy"]


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_time_limit_is_not_read_as_proof_that_no_points_exist(solver):
    """cvxpy 2050."""
    model, x = nnrare.load_model(), nnrare.load_data().input(0)
    found = nnrare.dominating_points(model, x, count=500, solver=solver, max_seconds=0.001)
    assert found.to_dict()["proven"] is False
    assert "more points may exist" in found.warnings[0]
    assert found.radius <= nnrare.dominating_points(model, x, count=1).points[0].distance * (1 + 1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_listed_point_fails_in_the_users_own_model(solver):
    """Marabou 844."""
    model, x = random_dense(17, 6, 4, 4, 3), torch.linspace(0.05, 0.15, 6)
    found = nnrare.dominating_points(model, x, count=2, normalize=(0.1, 0.5), solver=solver)
    clean = model((x - 0.1) / 0.5).detach()
    assert len(found.points) == 2
    for point in found.points:
        scores = model((x + torch.tensor(point.offset, dtype=torch.float32) - 0.1) / 0.5).detach()
        assert scores[point.rival] - scores[clean.argmax()] >= -REPLAY_TOLERANCE * (clean.max() - clean.min())


@pytest.mark.parametrize("noise", ["gaussian:0.25", "uniform:0.6"])
def test_an_audits_examples_fail_in_the_users_own_model(noise):
    """Marabou 844."""
    model, x = random_dense(3, 12, 8, 8, 3), torch.zeros(12)
    result = nnrare.audit(model, x, noise, rtol=0.2, device="cpu")
    for offset in (result.examples.nearest * (1 + REPLAY_TOLERANCE), result.examples.typical):
        assert int(model(x + torch.tensor(offset, dtype=torch.float32)).argmax()) != result.label
    assert sum(result.classes.values()) == pytest.approx(1)
    assert result.distance == pytest.approx(math.hypot(*result.examples.nearest))


@pytest.mark.parametrize("label", [0, 1])
def test_a_tie_is_a_failure_for_the_solvers_and_the_samplers_alike(label):
    """MIPVerify 158."""
    twins = dense(([[1, 2], [1, 2], [0, 0]], [1, 1, -9]))
    for solver in SOLVERS:
        (point,) = nnrare.dominating_points(twins, torch.zeros(2), label=label, solver=solver).points
        assert (point.distance, point.rival) == (0, 1 - label)
    for method in ("auto", "crude", "half-space", "mixture", "local", "averaged", "subset", "smc", "cooling", "pot"):
        assert audit(twins, method=method, label=label, samples=1000, scout=False).probability > 0.95, method


@pytest.mark.parametrize("method", ["auto", "crude", "subset", "pot"])
def test_nan_scores_are_failures_and_are_counted_and_reported(method):
    """MIPVerify 158."""
    result = audit(Function(lambda x: -(2 - x[:, 0]).sqrt() - 1), dim=2, method=method, rtol=0.2)
    assert_near(result, tail(2), status=["extrapolated"] if method == "pot" else SOUND)
    assert result.details["nans"] >= result.hits
    assert any("NaN" in warning for warning in result.warnings)
