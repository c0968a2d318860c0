"""VNN-LIB properties: reading them, and the probability of their unsafe sets."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nnrare
from nnrare.datasets.vnnlib import read_property
from nnrare.perturbations.boxes import Boxes
from tests.cases import assert_signed_off, dense

DECLARED = "".join(f"(declare-const {name} Real)\n" for name in ("X_0", "X_1", "Y_0", "Y_1"))
UNIT = "(assert (and (>= X_0 0) (<= X_0 1) (>= X_1 0) (<= X_1 1)))\n"
IDENTITY = dense((np.eye(2), [0, 0]))


@pytest.fixture
def written(tmp_path):
    def write(text, start=DECLARED):
        (tmp_path / "p.vnnlib").write_text(start + text)
        return tmp_path / "p.vnnlib"

    return write


def test_comparisons_are_read_in_any_linear_form(written):
    text = """; a comment (with a bracket
    (assert (< (- 1.5) X_0)) (assert (>= 4 (* 2 X_0))) (assert (= X_1 1e-1))
    (assert (or (and (> Y_0 Y_1) (<= Y_0 3)) (>= (+ Y_0 (* Y_1 -2) 1) 0.5)))"""
    unsafe = read_property(written(text))
    assert unsafe.boxes.tolist() == [[[-1.5, 0.1], [2, 0.1]]]
    assert np.column_stack([unsafe.matrix, unsafe.offsets]).tolist() == [[1, -1, 0], [-1, 0, 3], [1, -2, 0.5]]
    assert [case.conditions for case in unsafe.cases] == [(0, 1), (2,)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(assert (>= Y_0 1))", "gives X_0 no lower bound"),
        (UNIT, "no condition on the outputs"),
        (UNIT + "(assert (>= X_0 2)) (assert (>= Y_0 1))", "no input meets the bounds"),
        (UNIT + "(assert (>= Y_2 1))", "line 6 .* 'Y_2', which is no number and was not declared"),
        (UNIT + "(assert (>= X_0 Y_0))", "ties X_0 to Y_0"),
        (UNIT + "(assert (>= (* Y_0 Y_1) 1))", "multiplies two variables"),
        (UNIT + "(assert (not (>= Y_0 1)))", "'not' where it cannot be read"),
        (UNIT + "(assert (>= Y_0 1e999))", "too large"),
        (UNIT + "(assert (>= Y_0 1)", "bracket on line 6 .* never closes"),
        (UNIT + "(assert (>= Y_0 1)))", "outside any bracket"),
        (UNIT + "(" * 200, "over 100 brackets"),
        (UNIT + "(assert (or (>= Y_0 1) (>= Y_1 1)))" * 15, "over 20,000"),
        ("(declare-const X_3 Real)", "does not declare X_2"),
        ("(declare-const speed Real)", "X_n or Y_n"),
        ("(vnnlib-version <2.0>)", "VNN-LIB 2"),
    ],
)
def test_a_bad_property_gets_one_line(text, message, written):
    with pytest.raises(nnrare.InputError, match=message):
        read_property(written(text))


@given(
    st.lists(
        st.lists(st.sets(st.integers(0, 5), min_size=2, max_size=2), min_size=2, max_size=2), min_size=1, max_size=5
    )
)
def test_overlapping_boxes_are_counted_once(sides):
    boxes, points = (
        np.array([[sorted(side) for side in box] for box in sides], float).mT,
        np.mgrid[0.5:5, 0.5:5].reshape(2, -1).T,
    )

    def counts(boxes):
        return ((boxes[:, None, 0] < points) & (points < boxes[:, None, 1])).all(2).sum(0)

    assert (counts(Boxes(boxes, None).boxes) == (counts(boxes) > 0)).all()


def test_a_corner_of_one_box(written):
    result = nnrare.audit(IDENTITY, property=written(UNIT + "(assert (>= (+ Y_0 Y_1) 1.99))"), rtol=0.2)
    assert_signed_off(result, 0.01**2 / 2)
    assert (result.noise, result.failure.outcome) == ("uniform on the box", "Y_0 + Y_1 ≥ 1.99")


def test_each_box_may_have_its_own_unsafe_set(written):
    text = """(assert (and (>= X_1 0) (<= X_1 1)))
    (assert (or (and (>= X_0 0) (<= X_0 1) (>= Y_1 0.9)) (and (>= X_0 2) (<= X_0 5) (<= Y_1 0.01))))"""
    assert_signed_off(nnrare.audit(IDENTITY, property=written(text), rtol=0.05), 0.1 / 4 + 0.01 * 3 / 4)


def test_a_failing_centre_is_no_input_that_is_wrong_without_noise(written):
    result = nnrare.audit(IDENTITY, property=written(UNIT + "(assert (>= Y_0 0.4))"), rtol=0.1)
    assert_signed_off(result, 0.6)
    assert not result.wrong_without_noise


def test_bounds_prove_a_property_box_by_box(written):
    text = """(assert (and (>= X_1 0) (<= X_1 1) (>= Y_0 2) (<= Y_0 3)))
    (assert (or (and (>= X_0 0) (<= X_0 1)) (and (>= X_0 4) (<= X_0 5))))"""
    assert nnrare.audit(IDENTITY, property=written(text)).log_interval == (-math.inf, -math.inf)


def test_a_property_must_suit_the_model_and_stand_alone(written):
    path = written(UNIT + "(assert (>= Y_0 1))")
    with pytest.raises(nnrare.InputError, match="declares 2 outputs, but the model has 3"):
        nnrare.audit(dense((np.eye(3, 2), [0] * 3)), property=path)
    with pytest.raises(nnrare.InputError, match="leave out noise"):
        nnrare.audit(IDENTITY, noise="gaussian:1", property=path)
