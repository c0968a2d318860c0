"""What must hold on any dense network, tried on seeded random ones."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import Phase, assume, example, given, settings
from hypothesis import strategies as st

import nnrare
from nnrare.networks.dense import DenseNetwork
from nnrare.proof.bounds import ball_bounds, never_fails
from nnrare.proof.box import Box
from nnrare.proof.exact import ExactSearch
from nnrare.proof.narrowing import Narrowing
from nnrare.proof.program import MixedIntegerProgram
from nnrare.proof.relaxation import HalfSpaces, relax
from nnrare.proof.tree import NarrowedTree, Tree
from tests.cases import audit, dense

SEEDS = st.integers(0, 2**32)


def examples(count):
    """A failing seed is reported as it is: a smaller one is no simpler, and the hunt for it takes minutes."""
    return settings(max_examples=count, phases=[Phase.explicit, Phase.generate])


def forever():
    return math.inf


def random_network(seed, widths, bias=0.5):
    """Margins that are negative at 0, and whose greatest is 0 somewhere at distance 1."""
    rng = np.random.default_rng(seed)
    weights = [rng.normal(size=(after, before)) / before**0.5 for before, after in itertools.pairwise(widths)]
    biases = [bias * rng.normal(size=after) for after in widths[1:]]
    network = DenseNetwork(tuple(weights), tuple(biases))
    biases[-1] -= network(np.zeros(widths[0]))
    rise = network(shell(rng, 100, widths[0], 1, 1)).max()
    biases[-1] -= rise
    return network if rise > 1e-3 else random_network(seed + 1, widths, bias)


def networks(widest, deepest=3):
    hidden = st.lists(st.integers(2, widest), min_size=1, max_size=deepest)
    widths = st.tuples(st.integers(2, 6), hidden, st.integers(1, 3)).map(lambda parts: (parts[0], *parts[1], parts[2]))
    # Without biases every neuron's kink passes through the origin, and bounds are met exactly.
    return st.builds(random_network, SEEDS, widths, st.sampled_from([0.5, 0.1, 0.0]))


def shell(rng, count, dim, inner, outer):
    x = rng.normal(size=(count, dim))
    return x * np.geomspace(inner, outer, count)[:, None] / np.linalg.norm(x, axis=1, keepdims=True)


@given(networks(12), st.floats(0.01, 100))
@examples(25)
def test_neuron_bounds_enclose_the_network_on_a_ball(network, radius):
    x = values = shell(np.random.default_rng(0), 1000, network.inputs, radius / 2, radius)
    for weight, bias, layer in zip(network.weights, network.biases, ball_bounds(network, radius), strict=True):
        values = values @ weight.T + bias
        both, linear = np.hstack([values, -values]), x @ layer.slopes.T + layer.offsets
        assert (both <= linear + 1e-9).all()
        assert (linear <= np.append(layer.high, -layer.low) + 1e-9).all()
        values = np.maximum(values, 0)


@given(networks(12), SEEDS, st.floats(0.001, 10))
@examples(25)
def test_a_box_is_cleared_only_if_nothing_in_it_fails(network, seed, size):
    rng = np.random.default_rng(seed)
    low, high = np.sort(size * rng.normal(size=(2, network.inputs)), 0)
    # Half of the coordinates lie on a face, where the extremes are.
    top = network(low + (high - low) * rng.uniform(-0.5, 1.5, (1000, network.inputs)).clip(0, 1)).max()

    def lowered(by):
        return DenseNetwork(network.weights, (*network.biases[:-1], network.biases[-1] - by))

    assert not never_fails(lowered(top), low, high)
    assert not never_fails(lowered(top), low, math.inf)
    assert never_fails(lowered(top + 1e3 * size), low, high)


@given(networks(14), st.integers(0, 8), st.integers(0, 2))
@examples(40)
def test_a_cover_holds_every_failure_at_any_distance_however_early_it_is_taken(network, ball, copy):
    search = ExactSearch(network)
    cover = search.cover(ball, copy, forever)
    spaces, rng = HalfSpaces.join(cover.leaves, cover.escapes), np.random.default_rng(0)
    x = np.vstack([shell(rng, 5000, network.inputs, *ends) for ends in ((0.8, 2), (2, 1000))])
    failures = x[network(x).max(1) >= 0]
    assume(len(failures) > 20)
    assert (failures @ spaces.normals.T >= spaces.distances - 1e-9).any(1).all()


@given(networks(14), st.floats(1.05, 2))
@examples(25)
def test_narrowing_keeps_every_failure_in_its_ball(network, radius):
    x = shell(np.random.default_rng(0), 5000, network.inputs, 0.7, radius)
    branch = int(network(x).max(0).argmax())
    failures = x[network(x)[:, branch] >= 0]
    assume(len(failures))
    narrowing = Narrowing(relax(network, radius)[0], branch)
    while not narrowing.finished:
        narrowing.step()
    relaxation = narrowing.relaxation
    v = np.column_stack([failures / radius, np.zeros((len(failures), relaxation.size)), np.ones(len(failures))])
    for _ in network.weights:
        inputs = v @ relaxation.inputs.T
        v[:, relaxation.dim : -1] = np.maximum(inputs, 0)
    assert narrowing.bound <= np.linalg.norm(failures, axis=1).min()
    assert ((relaxation.low - 1e-9 <= inputs) & (inputs <= relaxation.high + 1e-9)).all()
    assert (v @ np.vstack([relaxation.signs, relaxation.margins[branch]]).T >= -1e-9).all()


def random_box(seed, dim):
    """Some sides pass through 0, as for dark pixels, and some are far or missing."""
    rng = np.random.default_rng(seed)
    return Box(-rng.choice([0, 0.3, 1, np.inf], dim), rng.choice([0.5, 1, np.inf], dim))


@given(SEEDS, st.integers(1, 30), st.floats(0.1, 10))
@examples(25)
def test_a_boxs_reach_is_the_greatest_value_in_the_ball_or_a_little_more(seed, dim, radius):
    box, slopes = random_box(seed, dim), np.random.default_rng(seed).normal(size=(5, dim))
    # The greatest value lies on this path.
    path = np.clip(np.geomspace(1e-3, 1e5, 3000)[:, None, None] * slopes, box.low, box.high)
    greatest = np.vecdot(path, slopes).max(0, where=np.linalg.norm(path, axis=2) <= radius, initial=0)
    reach, in_ball = box.reach(slopes, radius), radius * np.linalg.norm(slopes, axis=1)
    assert (greatest <= reach + 1e-12).all()
    assert (reach <= greatest + 0.1 * in_ball).all()


def first_points(solver, network, count, radius=1.5, box=None):
    search = solver(network, relax(network, radius, box)[0], [], forever)
    while len(search.points) < count and not search.finished:
        search.step()
    assert len(search.points) >= count or search.proved == radius
    return search.points[:count]


def assert_same_points(first, second):
    assert [point.branch for point in first] == [point.branch for point in second]
    np.testing.assert_allclose([point.x for point in first], [point.x for point in second], atol=1e-4)


@given(networks(4, 2))
@examples(8)
def test_the_tree_and_the_mixed_integer_program_agree(network):
    assert_same_points(first_points(Tree, network, 2), first_points(MixedIntegerProgram, network, 2))


@given(networks(4, 2), SEEDS)
@examples(8)
def test_they_agree_inside_a_box(network, seed):
    box = random_box(seed, network.inputs)
    by_tree = first_points(Tree, network, 2, 2.0, box)
    assert_same_points(by_tree, first_points(MixedIntegerProgram, network, 2, 2.0, box))
    assert all((box.low - 1e-12 <= point.x).all() and (point.x <= box.high + 1e-12).all() for point in by_tree)


@given(networks(10), st.none() | SEEDS)
@examples(25)
def test_narrowing_changes_no_point(network, seed):
    box = None if seed is None else random_box(seed, network.inputs)
    assert_same_points(*(first_points(solver, network, 5, box=box) for solver in (Tree, NarrowedTree)))


def as_classifier(network):
    """Scores (0, margins)."""
    last = np.pad(network.weights[-1], ((1, 0), (0, 0))), np.pad(network.biases[-1], (1, 0))
    return dense(*zip(network.weights[:-1], network.biases[:-1], strict=True), last)


def disguised(network, seed, layer_decades, neuron_decades):
    """The same event, but for a rotation of the input, with every layer and hidden neuron on a scale of its own."""
    rng = np.random.default_rng(seed)
    scales = [
        10 ** (rng.uniform(-layer_decades, layer_decades) + rng.uniform(-neuron_decades, neuron_decades, len(bias)))
        for bias in network.biases
    ]
    scales[-1][:] = scales[-1][0]
    rotation = np.linalg.qr(rng.normal(size=(network.inputs, network.inputs)))[0]
    undo = [rotation, *(np.diag(1 / scale) for scale in scales[:-1])]
    weights = [
        scale[:, None] * weight @ back for scale, weight, back in zip(scales, network.weights, undo, strict=True)
    ]
    return DenseNetwork(tuple(weights), tuple(s * bias for s, bias in zip(scales, network.biases, strict=True)))


@given(networks(6, 2), SEEDS, st.sampled_from([(0, 0), (12, 0), (0, 8), (6, 6)]))
@example(random_network(0, (8, 20, 14, 2), 0.1), 0, (6, 6))  # wide enough to be narrowed
@examples(12)
def test_points_are_unchanged_by_rotating_the_input_and_rescaling_neurons(network, seed, decades):
    plain, other = (
        nnrare.dominating_points(as_classifier(form), torch.zeros(network.inputs), count=2)
        for form in (network, disguised(network, seed, *decades))
    )
    assert plain.proven
    assert other.proven
    assert [point.distance for point in other.points] == pytest.approx([p.distance for p in plain.points], rel=2e-4)


@pytest.mark.parametrize(
    ("widths", "decades"), [((3, 6, 1), (0, 0)), ((4, 5, 5, 2), (12, 0)), ((6, 6, 3), (0, 8)), ((5, 4, 4, 3), (6, 6))]
)
def test_a_probability_is_unchanged_by_rotating_the_input_and_rescaling_neurons(widths, decades):
    # Fixed cases, since one in some thousands misses by chance.
    network = random_network(0, widths)
    noise = nnrare.Gaussian(ExactSearch(network).find(1).points[0].distance / 5)
    truth = audit(as_classifier(network), noise, rtol=0.1)
    assert truth.status == "guaranteed"
    for proof, status in ((True, "guaranteed"), (False, "checked")):
        other = audit(as_classifier(disguised(network, 0, *decades)), noise, rtol=0.2, proof=proof, seed=1)
        # About 3.5 standard errors of the difference, read off the two intervals.
        errors = [(estimate.log_interval[1] - estimate.log_interval[0]) / 2 for estimate in (truth, other)]
        assert abs(other.log_probability - truth.log_probability) <= 1.8 * math.hypot(*errors)
        assert other.status == status
