"""Events other than top-1 get the general methods, and the guarantee if they are linear."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import nnrare
from nnrare.audits.input import audited_input
from nnrare.audits.problems import pose
from nnrare.events import CleanOutputs, Event, LinearConditions, TopOne
from nnrare.networks import DenseNetwork
from tests.cases import assert_near, dense, tail


class CornerOrSide(Event):
    """The first two outputs both reach 3, or the third reaches 5."""

    linear = LinearConditions(np.eye(3), np.array([-3.0, -3, -5]), (2, 1))

    def margins(self, outputs):
        return torch.stack([outputs[:, :2].amin(1) - 3, outputs[:, 2] - 5], 1)


class Length(Event):
    def margins(self, outputs):
        return (outputs - self.clean.outputs.to(outputs))[:, :2].square().sum(1, keepdim=True) - 25


def estimate(model, event, noise="gaussian:1", **options):
    audited = audited_input(model, torch.zeros(3), "cpu", event=event, **options)
    return nnrare.estimate(pose(audited, noise), rtol=0.1)


@pytest.mark.parametrize(("clip", "status"), [(None, "guaranteed"), ((-9, 9), "checked")])
def test_a_union_of_conjunctions(clip, status):
    model = dense((torch.eye(3), [10] * 3), (torch.eye(3), [-10] * 3))
    assert_near(estimate(model, CornerOrSide, clip=clip), tail(3) ** 2 + tail(5), status=[status])


def test_bounds_prove_a_linear_event_impossible():
    assert estimate(dense((torch.eye(3), [0] * 3)), CornerOrSide, "uniform:2.9").interval == (0, 0)


def test_an_event_that_is_not_linear():
    assert_near(estimate(nn.Identity(), Length), np.exp(-12.5), status=["checked"])


@given(st.lists(st.integers(1, 3), min_size=1, max_size=4), st.integers(0, 99))
def test_the_searchs_network_fails_just_where_the_conditions_do(sizes, seed):
    generator = np.random.default_rng(seed)
    linear = LinearConditions(generator.normal(size=(sum(sizes), 4)), generator.normal(size=sum(sizes)), tuple(sizes))
    values, x = linear.after(DenseNetwork((np.eye(4),), (np.zeros(4),))), generator.normal(size=(200, 4))
    assert ((linear.as_union(values)(x) >= 0) == (linear.margins(torch.from_numpy(values(x))) >= 0).numpy()).all()


def test_top_one_under_a_final_relu_also_fails_when_the_label_falls_to_zero():
    event = TopOne(CleanOutputs(torch.zeros(3), 1, floored=True))
    assert event.margins(torch.tensor([[1.0, 5, 2]])).tolist() == [[-4, -3, -5]]
    assert event.linear.matrix.tolist() == [[1, -1, 0], [0, -1, 1], [0, -1, 0]]
    assert event.rivals == (0, 2, 0)
