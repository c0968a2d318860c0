"""The betting interval holds whenever a run stops, and whatever it was told to expect."""

import numpy as np
import pytest
from scipy import stats

from nnrare.stats.betting import Bets, Forecast

# Each draws values from 0 to 1, and has the mean beside it.
LAWS = {
    "coin": (lambda rng, count: 1.0 * (rng.random(count) < 0.1), 0.1),
    "nearly constant": (lambda rng, count: 1 - 0.5 * (rng.random(count) < 0.02), 0.99),
    "half of the mean in rare values": (lambda rng, count: np.where(rng.random(count) < 0.001, 1, 0.001), 0.001999),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_run_that_looks_after_every_batch_seldom_sees_a_miss(name):
    (draw, mean), rng, runs, misses = LAWS[name], np.random.default_rng(0), 200, 0
    for _ in range(runs):
        bets, seen = Bets(0.8), draw(rng, 30)
        for _ in range(10):
            values = draw(rng, 200)
            bets.add(values[values > 0], len(values), Forecast(seen.mean(), seen.var(), 1.0), 1000)
            seen, (low, high) = np.append(seen, values), bets.interval(1.0)
            if not low <= mean <= high:
                misses += 1
                break
    assert stats.binomtest(misses, runs, 0.2, alternative="greater").pvalue > 0.01


@pytest.mark.parametrize("name", LAWS)
def test_the_planned_size_gives_about_the_width_that_was_asked_for(name):
    (draw, mean), rng = LAWS[name], np.random.default_rng(1)
    forecast = Forecast(mean, draw(rng, 10**6).var(), 1.0)
    count, bets = int(forecast.values_needed(0.02, 0.95)), Bets(0.95)
    values = draw(rng, count)
    bets.add(values[values > 0], count, forecast, count)
    assert np.ptp(bets.interval(1.0)) / 2 == pytest.approx(0.02 * mean, rel=0.3)


def test_values_that_are_all_zero_give_nearly_the_exact_bound():
    bets = Bets(0.95)
    assert bets.interval(1.0) == (0, 1)
    bets.add(np.empty(0), 10_000, Forecast(0.0, 0.0, 1.0), 10_000)
    low, high = bets.interval(1.0)
    exact = 1 - 0.025 ** (1 / 10_000)
    assert low == 0
    assert exact <= high <= 1.12 * exact
