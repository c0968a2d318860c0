import pytest

import nnrare
from benchmarks.exact import case
from tests.cases import assert_near, audit, dense


def test_single_jumps_are_confirmed_by_conditional_sampling():
    rivals = case("Pareto, 12 rivals")
    result = nnrare.estimate(rivals.problem, rtol=0.1)
    assert (result.method, result.confirmation.method, result.status) == ("big-jump", "conditional", "checked")
    assert_near(result, rivals.truth)
    assert_near(result.confirmation, rivals.truth)
    assert result.rest_bound < 0.06 * rivals.truth


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_failures_that_two_lower_jumps_share_are_not_overlooked(seed):
    both = case("Pareto, one jump or two")
    assert_near(nnrare.estimate(both.problem, rtol=0.2, seed=seed), both.truth)


def test_a_jump_that_fails_only_within_a_band_is_not_counted_beyond_it():
    model = dense(([[1, 0]] * 3, [-50, -100, -1e9]), ([[0] * 3, [1, -2, 0]], [0, -10]))
    assert_near(audit(model, "pareto:1,3", rtol=0.05), 61.5**-3 - 141.5**-3)
