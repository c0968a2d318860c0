"""Each event fails just where its definition says, and keeps the guarantee on a dense network if it is linear."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import nn

import nnrare
from nnrare.audits.input import audited_input
from nnrare.events import CleanOutputs, LinearConditions, as_criterion
from nnrare.networks import DenseNetwork
from tests.cases import assert_near, assert_signed_off, audit, dense, tail

#: Whether scores [n, 5] fail, with the label 1.
DEFINITIONS = {
    "top:1": lambda scores: (scores >= scores[:, 1:2]).sum(1) > 1,
    "top:3": lambda scores: (scores >= scores[:, 1:2]).sum(1) > 3,
    "class:0,4": lambda scores: scores[:, [0, 4]].amax(1) == scores.amax(1),
}
SCORES = torch.randint(-2, 3, (500, 5), generator=torch.Generator().manual_seed(0)).float()


@pytest.mark.parametrize("head", [nn.Identity(), nn.ReLU(), nn.Softmax(1)], ids=str)
@pytest.mark.parametrize("lowest_wins", [False, True])
@pytest.mark.parametrize("fails", DEFINITIONS)
def test_a_class_event_is_that_of_the_models_own_scores_with_their_ties(fails, lowest_wins, head):
    model = nn.Sequential(*dense((torch.eye(5), [0] * 5)), head)
    audited = audited_input(model, torch.zeros(5), "cpu", as_criterion(fails, lowest_wins), label=1)
    expected = DEFINITIONS[fails](model(SCORES) * (-1 if lowest_wins else 1))
    assert torch.equal(audited.margins(SCORES).amax(1) >= 0, expected)
    union = audited.event.linear.as_union(audited.conditions)
    assert ((union(SCORES.double().numpy()).max(1) >= 0) == expected.numpy()).all()
    values = torch.from_numpy(audited.conditions(SCORES.double().numpy())).float()
    assert torch.equal(audited.event.of_conditions(values), audited.margins(SCORES))


@pytest.mark.parametrize(
    "fails", ["top:1", "top:3", "class:0", "change:9", "error:9", lambda outputs: outputs[:, 0] - 9]
)
def test_any_nan_fails(fails):
    event = as_criterion(fails).event(CleanOutputs(torch.zeros(5), 1, False, np.zeros(5)))
    outputs = torch.tensor([0.0, 1, 0, 0, 0]).repeat(5, 1).fill_diagonal_(math.nan)
    assert event.margins(outputs).isnan().any(1).all()


@given(st.lists(st.sets(st.integers(0, 4), min_size=1), min_size=1, max_size=4), st.integers(0, 99))
def test_the_searchs_network_fails_just_where_the_conditions_do(sets, seed):
    generator = np.random.default_rng(seed)
    linear = LinearConditions(generator.normal(size=(5, 4)), generator.normal(size=5), tuple(map(tuple, sets)))
    values, x = linear.after(DenseNetwork((np.eye(4),), (np.zeros(4),))), generator.normal(size=(200, 4))
    expected = np.stack([(values(x)[:, list(each)] >= 0).all(1) for each in sets], 1)
    assert ((linear.as_union(values)(x) >= 0) == expected).all()
    assert ((linear.margins(torch.from_numpy(values(x))) >= 0).numpy() == expected).all()


def through_relus(*heights):
    """Output 0 is 0, and each other is an element less its height."""
    count = len(heights)
    return dense((torch.eye(count), [20] * count), (np.eye(count + 1, count, -1), [0, *(-20 - h for h in heights)]))


@pytest.mark.parametrize(
    ("model", "options", "truth"),
    [
        (through_relus(3, 3, 3), {"fails": "top:2"}, stats.binom.sf(1, 3, tail(3))),
        (through_relus(5, 5, 4), {"fails": "class:1,2"}, 2 * tail(5)),
        (through_relus(-5, -6), {"lowest_wins": True}, tail(5) + tail(6)),
        (through_relus(1, 2), {"fails": "change:5"}, 4 * tail(5)),
        (through_relus(1), {"fails": "error:5", "label": [0, -0.5]}, tail(4.5) + tail(5.5)),
        (nn.Sequential(*dense(([[1]], [1])), nn.ReLU()), {"fails": "change:5"}, tail(5)),
    ],
)
def test_a_linear_event_keeps_the_guarantee(model, options, truth):
    assert_near(audit(model, rtol=0.2, **options), truth, status=["guaranteed"])


def test_bounds_prove_a_linear_event_impossible():
    assert audit(through_relus(0.5, 2), "uniform:1", fails="top:2").interval == (0, 0)


def test_a_change_is_that_of_the_outputs_as_they_stand():
    model = nn.Sequential(*dense(([[1]], [0])), nn.Sigmoid())
    result = audit(model, fails="change:0.49", label=None, rtol=0.2)
    assert_signed_off(result, 2 * tail(math.log(99)))
    assert (result.label, result.prediction, result.classes) == (None, None, {})


def test_an_image_may_be_the_output():
    result = nnrare.audit(nn.Identity(), torch.zeros(2, 20, 20), "gaussian:1", fails="change:3.9", rtol=0.3)
    assert_signed_off(result, 1 - (1 - 2 * tail(3.9)) ** 800)


def test_the_users_margin_may_ask_for_the_clean_outputs_and_the_label():
    def drop(outputs, clean, label):
        return torch.from_numpy((clean[label] - outputs[:, label]).detach().numpy()) - 4

    assert_signed_off(audit(through_relus(1, 2), fails=drop, label=2, rtol=0.2), tail(4))


def test_an_input_that_already_fails_says_why():
    result = audit(through_relus(-1), fails="class:1", rtol=0.2)
    assert result.wrong_without_noise
    assert "already class 1 has the highest score" in result.warnings[0]


def test_classes_may_be_named():
    names = ["cat", "tench, Tinca tinca", "Dog"]
    assert as_criterion("class: dog, 0", class_names=names).sentence == "class cat or Dog has the highest score"
    assert {as_criterion(f"class:{name}", class_names=names).spec for name in (names[1], "tench")} == {"class:1"}
    with pytest.raises(nnrare.InputError, match="did you mean 'cat'"):
        as_criterion("class:cats", class_names=names)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fails": "top:0"}, "whole number, 1 or more"),
        ({"fails": "top:3"}, "only 3 classes"),
        ({"fails": "class:3"}, "no class 3"),
        ({"fails": "class:0,1,2"}, "name only the dangerous"),
        ({"fails": "class:cat"}, "the data names none"),
        ({"fails": "change:-1"}, "above 0"),
        ({"fails": "change:1", "lowest_wins": True}, "leave out --lowest-wins"),
        ({"fails": "error:1", "label": None}, "needs each input's target"),
        ({"fails": "error:1", "label": 2.5}, "has 3 outputs and the label 1"),
        ({"fails": "top5"}, "write one of top:K"),
        ({"fails": lambda outputs: outputs[:, 0] > 1}, "True and False"),
        ({"fails": lambda outputs: outputs.max() - 9}, "must map outputs of shape"),
    ],
)
def test_a_bad_event_gets_one_line(options, message):
    with pytest.raises(nnrare.InputError, match=message):
        audit(through_relus(1, 2), **options)
