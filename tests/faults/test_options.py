"""Options, seeds and batch sizes, which other tools have ignored or let change the answer."""

import dataclasses
import random

import numpy as np
import pytest
import torch

import nnrare
from nnrare.audits.input import audited_input
from nnrare.audits.problems import pose
from nnrare.estimators import METHODS, parse_method
from nnrare.problems import parse_problem
from nnrare.proof.exact import ExactSearch
from tests.cases import assert_near, audit, dense, plane, tail
from tests.study.planes import NOISE, inputs_failing_with, numbers
from tests.study.planes import plane as first_element
from tests.workers import use_threads_for_workers

# Three ways to fail, of which two belong to one rival, so that every option of a search has something to change.
_THREE_WAYS = dense(
    ([[1, 0, 0], [-0.9, 0, 0], [0, 1, 0]], [0, 0, 0]), ([[0, 0, 0], [1, 1, 0], [0, 0, 1]], [0, -3, -3.2])
)
# The methods that do not serve a plane under Gaussian noise, each with a problem that it does serve.
_HOMES = {
    "minimax": "box:dim=3,correlation=0.5,lower=1.5",
    "glasserman-wang": "two-sided-sum",
    "dynamic": "two-sided-sum",
    "tilting": "sum:steps=4,level=6",
    "bracket": "sum:steps=4,level=4",
    "critical-path": "queue:queues=2,customers=2,level=12",
    "long-service": "queue:queues=2,customers=2,level=30,law=pareto",
    "asmussen-kroese": "sum:law=pareto,steps=4,level=15",
}
# For each method's own option: the options that it needs beside it, and a value other than the default.
_OTHER_VALUES = {
    "mixture": {"points": "1", "ratio": "1.01", "weights": "mass", "interval": "bernstein"},
    "local": {"restarts": "20"},
    "averaged": {"draws": "5", "restarts": "20"},
    "cross-entropy": {
        **{
            "covariance": "identity",
            "directions": ("covariance=projected", "eigen"),
            "fit": "mcmc",
            "points": "700",
            "elite": "0.4",
        },
        **{"floor": "1", "rank": ("directions=eigen", "1")},
    },
    "subset": {"level_probability": "0.1", "chain_length": "5", "acceptance": "0.6"},
    "smc": {"temperature_step": "0.5", "leapfrog_steps": "2", "final_moves": "2", "acceptance": "0.9"},
    "sweep": {"stiffness": "1", "hold": "0.4", "friction": "2", "acceptance": "0.9"},
    "soft-levels": {"stiffness": "1", "hold": "0.4", "resample_below": "0.3", "friction": "2", "acceptance": "0.95"},
    "annealing": {"effective": "0.9", "chain_length": "5", "steepness": "3", "acceptance": "0.9"},
    "cooling": {"first_distance": "1", "weight_spread": "1", "moves": "3", "acceptance": "0.6"},
    "tilting": {"tilt": "1"},
    "glasserman-wang": {"estimator": "alpha"},
    "bracket": {"tilt": "0.5"},
    "pot": {"quantile": "0.9", "threshold": "-1.5"},
}


def home(method, model=None):
    name = method.partition(":")[0]
    if name in _HOMES:
        return parse_problem(_HOMES[name])
    noise = "pareto:0.3,3" if name == "big-jump" else "gaussian:1"
    model = model or plane(3)
    return pose(audited_input(model, torch.zeros(model[0].in_features), "cpu", label=0), noise)


def run(method, model=None, **options):
    return nnrare.estimate(home(method, model), method=method, **options)


@pytest.mark.parametrize("method", METHODS)
def test_every_setting_takes_effect_or_is_refused(method, monkeypatch):
    """OpenTURNS 3243. The seed has a test of its own."""
    usual = run(method, samples=1600, confidence=0.8)
    assert usual.samples == 1600
    assert np.ptp(usual.interval) < np.ptp(run(method, samples=1600, confidence=0.999).interval)
    # The bracket's size is fixed by a pilot, so its width is only near what was asked for.
    assert run(method, rtol=0.2).relative_half_width <= (0.22 if method == "bracket" else 0.2)
    assert run(method, rtol=1e-6, max_evaluations=20_000).evaluations <= 22_000
    if method == "big-jump":
        with pytest.raises(nnrare.NotApplicable, match="budget"):
            run(method, max_seconds=1e-9)
    else:
        assert run(method, samples=1600, max_seconds=1e-9).samples < 1600

    unscouted = run(method, samples=1600, scout=False)
    assert unscouted.evaluations <= usual.evaluations
    assert not unscouted.diagnostics.missed_share

    problem, sizes = home(method), [0]
    margins = problem.margins
    monkeypatch.setattr(problem, "margins", lambda x: sizes.append(len(x)) or margins(x))
    nnrare.estimate(problem, method=method, samples=1600, batch_size=200)
    assert max(sizes) <= 200

    with pytest.raises(nnrare.InputError, match="no device"):
        run(method, device="cuda:99")
    if method == "auto":
        assert run(method, plane(6), limit=1e-3, proof=False).probability == 0
    elif method == "crude":
        assert run(method, plane(6), limit=0.1).samples < 40_000
    else:
        with pytest.raises(nnrare.InputError, match="only with the method auto"):
            run(method, limit=0.1)

    for search in ("find", "cover"):
        monkeypatch.setattr(ExactSearch, search, lambda *_, **__: pytest.fail("the exact search ran"))
    if method in ("half-space", "mixture"):
        with pytest.raises(nnrare.NotApplicable, match="no-proof"):
            run(method, proof=False)
    elif method not in _HOMES:
        assert not run(method, samples=100, proof=False).distance_proven


@pytest.mark.parametrize("method", METHODS)
def test_every_option_of_a_method_takes_effect_and_any_other_is_refused(method):
    """OpenTURNS 3243."""
    own = _OTHER_VALUES.get(method, {})
    assert set(own) == {field.name for field in dataclasses.fields(parse_method(method))}, "add it to _OTHER_VALUES"
    for option, value in own.items():
        beside, value = value if isinstance(value, tuple) else ("", value)
        specs = f"{method}:{beside}", f"{method}:{beside},{option}={value}"
        pairs = ([run(spec, model, samples=2000, scout=False) for spec in specs] for model in (_THREE_WAYS, plane(3)))
        assert any(before.log_interval != after.log_interval for before, after in pairs), option
        with pytest.raises(nnrare.InputError, match="twice"):
            parse_method(f"{method}:{option}={value},{option}={value}")
    for option in {option for options in _OTHER_VALUES.values() for option in options} - set(own):
        with pytest.raises(nnrare.InputError, match=f"no option '{option}'"):
            parse_method(f"{method}:{option}=1")


def global_state():
    return (
        torch.get_rng_state().tolist(),
        np.random.get_state()[1].tolist(),
        np.random.get_state()[2],
        random.getstate(),
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_seed_is_used_whole_and_the_global_generators_are_untouched(method):
    """UQpy 35."""
    problems = [home(method, plane(2)) for _ in range(3)]  # building a torch module draws its first weights
    before = global_state()
    first, again, other = (
        nnrare.estimate(problem, method=method, samples=800, seed=seed, scout=False)
        for problem, seed in zip(problems, (1, 1, 2**32 + 1), strict=True)
    )
    assert first == again
    assert first.log_interval != other.log_interval
    assert global_state() == before


def test_one_seed_gives_the_same_numbers_on_one_worker_and_on_two(monkeypatch):
    """UQpy 35. The tests of clusters do the same with processes."""
    use_threads_for_workers(monkeypatch)
    model, x = first_element(), inputs_failing_with([1e-5, 0.1, 1e-3, 0.2])
    alone, one, two = (
        numbers(nnrare.audit_dataset(model, x, NOISE, rtol=0.3, seed=1, workers=workers).records())
        for workers in (None, 1, 2)
    )
    assert alone == one == two


@pytest.mark.parametrize("batch_size", [1, 7, 4096])
@pytest.mark.parametrize(("method", "height"), [("crude", 1), ("half-space", 4), ("averaged", 4)])
def test_the_batch_size_does_not_change_the_probability(method, height, batch_size):
    """foolbox 674."""
    result = audit(plane(height), method=method, samples=300, batch_size=batch_size, scout=False)
    assert_near(result, tail(height))
    assert result.relative_half_width < 0.35
