import itertools
import json

import cvxpy as cp
import numpy as np
import pytest
import torch

import nnrare
from nnrare.audits.input import audited_input
from nnrare.cli import main
from nnrare.proof.cuts import KEPT
from nnrare.proof.relaxation import relax
from nnrare.proof.tree import NarrowedTree
from nnrare.support.bundled import MODELS
from tests.cases import Function, corner, dead_units, dense, plane, random_dense, tiny_weights, two_sided

SHAPES = [(3, 5, 3), (6, 4, 4, 3), (2, 6, 5, 5, 4), (9, 3, 4)]


def points(model, **options):
    return nnrare.dominating_points(model, torch.zeros(model[0].in_features), **options)


def search(model):
    return audited_input(model, torch.zeros(model[0].in_features), "cpu").reduction.search


def test_the_first_point_is_the_least_over_every_activation_pattern():
    network = search(model := random_dense(5, 3, 5, 3)).network
    least, x = np.inf, cp.Variable(3)
    for pattern, rival in itertools.product(itertools.product([0, 1], repeat=5), range(2)):
        inputs = network.weights[0] @ x + network.biases[0]
        margin = (network.weights[1][rival] * pattern) @ inputs + network.biases[1][rival]
        limits = [cp.multiply(2 * np.array(pattern) - 1, inputs) >= 0, margin >= 0]
        least = min(least, cp.Problem(cp.Minimize(cp.norm(x)), limits).solve(cp.CLARABEL))
    assert points(model, count=1).points[0].distance == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("solver", ["tree", "cvxpy"])
def test_a_clip_range_moves_a_point_and_removes_another(solver):
    model = dense(([[0, 0, 0], [1, 1, -1], [0, 0, -1]], [0, -3, -0.5]))
    assert [point.rival for point in points(model, solver=solver).points] == [2, 1]
    found = points(model, clip=([0, 0, 0], [1, 5, 5]), solver=solver)
    assert found.proven
    assert found.points[0].offset == pytest.approx([1, 2, 0], abs=1e-4)
    assert {point.rival for point in found.points} == {1}
    nothing = points(model, clip=(0, 1), solver=solver)
    assert (nothing.points, nothing.proven) == ((), True)
    assert nothing.radius >= 3**0.5


def test_clipped_mnist_points_are_images_that_fail(capsys):
    assert main(["points", "--index", "2", "--count", "2", "--clip", "0,1", "--json"]) == 0
    found, model, x = json.loads(capsys.readouterr().out), nnrare.load_model(), nnrare.load_data().input(2).flatten()
    images = x + torch.tensor([point["offset"] for point in found["points"]])
    assert found["proven"]
    assert -1e-7 <= images.min() <= images.max() <= 1 + 1e-7
    scores = model(images).detach()
    assert (scores[[0, 1], [point["class"] for point in found["points"]]] - scores[:, 1]).min() >= -1e-4
    assert found["points"][0]["distance"] > 1.05 * nnrare.dominating_points(model, x, count=1).points[0].distance


@pytest.mark.parametrize(("name", "index"), [("mlp_20x20", 0), ("mlp_20x20", 1), ("mlp_20x20", 3), ("mlp_100", 2)])
def test_mnist_points_are_distinct_respect_the_cuts_and_fail_in_the_model(name, index):
    model, x = nnrare.load_model(MODELS / f"{name}.safetensors"), nnrare.load_data().input(index)
    found = nnrare.dominating_points(model, x, count=40)
    offsets = np.array([point.offset for point in found.points])
    products = offsets @ offsets.T
    assert found.proven
    assert len(offsets) == 40
    assert (np.diff(products.diagonal()) > -1e-4 * products.diagonal()[1:]).all()
    assert np.tril(products / products.diagonal(), -1).max() <= KEPT + 1e-7
    assert found.radius >= found.points[-1].distance * (1 - 1e-4)
    scores = model(x.flatten() + torch.tensor(offsets, dtype=torch.float32)).detach()
    margins = scores[range(40), [point.rival for point in found.points]] - scores[:, model(x.flatten()[None]).argmax()]
    assert margins.min() >= -1e-4


@pytest.mark.parametrize("widths", SHAPES)
def test_every_failure_within_the_radius_lies_in_a_points_half_space(widths):
    model = random_dense(sum(widths), *widths)
    found = points(model, count=6)
    offsets = np.array([point.offset for point in found.points])
    rng = np.random.default_rng(0)
    x = rng.normal(size=(50_000, widths[0]))
    x *= found.radius * rng.random((50_000, 1)) ** 0.3 / np.linalg.norm(x, axis=1, keepdims=True)
    labels = model(torch.tensor(x, dtype=torch.float32)).argmax(1)
    failures = x[labels != model(torch.zeros(widths[0])).argmax()]
    assert len(failures) > 20
    assert (failures @ offsets.T >= (KEPT - 1e-4) * np.square(offsets).sum(1)).any(1).all()


def test_a_cover_with_no_time_to_solve_anything_is_the_whole_space():
    assert search(two_sided()[0]).cover(0, 0, lambda: 0.0).leaves.distances.tolist() == [-np.inf]


@pytest.mark.parametrize("solver", ["tree", "cvxpy"])
@pytest.mark.parametrize(
    ("trap", "distances"), [(two_sided, [5, 5 / 0.99]), (corner, [6]), (tiny_weights, [5]), (dead_units, [5.00001] * 2)]
)
def test_exact_points_of_the_traps(trap, distances, solver):
    found = points(trap()[0], count=len(distances), solver=solver)
    assert [point.distance for point in found.points] == pytest.approx(distances, rel=1e-4)


@pytest.mark.parametrize(("trap", "distance"), [(two_sided, 5), (corner, 6), (tiny_weights, 5), (dead_units, 5.00001)])
@pytest.mark.parametrize("reach", [1.001, 3])
def test_narrowing_keeps_the_nearest_point_of_each_trap(trap, distance, reach):
    network = search(trap()[0]).network
    tree = NarrowedTree(network, relax(network, reach * distance)[0], [], lambda: np.inf)
    while not tree.finished:
        tree.step()
    assert tree.points[0].distance == pytest.approx(distance, rel=1e-4)


def test_the_search_ends_when_no_point_is_left():
    found = points(two_sided()[0], count=10)
    assert (len(found.points), found.proven) == (2, True)
    assert found.radius > 100


def test_a_network_that_cannot_fail_has_no_points():
    found = points(dense(([[1, 0]], [0]), ([[0], [-1]], [0, -1])))
    assert (found.points, found.proven) == ((), True)


@pytest.mark.parametrize(("ratio", "count"), [(1.01, 1), (1.1, 2), (4.1, 3)])
def test_the_ratio_rule_stops_before_a_jump(ratio, count):
    model = dense(([[0, 0], [1, 0], [-1, 0], [0, 1]], [0, -5, -5.1, -10]))
    assert len(points(model, ratio=ratio).points) == count


@pytest.mark.parametrize("solver", ["tree", "cvxpy"])
def test_a_time_limit_is_not_read_as_proof(solver):
    model, x = nnrare.load_model(), nnrare.load_data().input(0)
    found = nnrare.dominating_points(model, x, count=500, solver=solver, max_seconds=0.001)
    assert not found.proven
    assert "more points may exist" in found.warnings[0]


def test_an_input_that_already_fails_has_one_point_at_distance_zero():
    found = points(plane(-1), label=0)
    assert [point.distance for point in found.points] == [0]
    assert "wrong without noise" in found.warnings[0]


def test_other_models_are_refused():
    with pytest.raises(nnrare.NotApplicable, match="dense ReLU network"):
        nnrare.dominating_points(Function(lambda x: x[:, 0] - 3.5 - x[:, 1:].square().sum(1)), torch.zeros(5))


def test_the_command_keeps_its_json_contract(capsys):
    assert main(["points", "--count", "3", "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert {"format": 1, "proven": True}.items() <= document.items()
    assert document["radius"] >= document["points"][2]["distance"] * (1 - 1e-4)
    assert [len(point["offset"]) for point in document["points"]] == [784] * 3
    assert all(point["class"] != 7 for point in document["points"])


@pytest.mark.parametrize("arguments", [["--count", "0"], ["--ratio", "1"], ["--index", "-1"], ["missing.onnx"]])
def test_bad_input_to_the_command_is_one_line(arguments, capsys):
    assert main(["points", *arguments]) == 2
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
