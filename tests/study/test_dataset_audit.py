import numpy as np
import pytest
import torch
from torch import nn

import nnrare
from nnrare import InputError
from nnrare.core.result import Examples
from nnrare.study.pictures import Pictures
from nnrare.study.summary import WORST
from tests.study.planes import NOISE, inputs_failing_with, numbers, plane


class Fussy(nn.Module):
    def forward(self, x):
        if (x[:, 1] > 1e6).any():
            raise ZeroDivisionError("too bright")
        return torch.stack([0 * x[:, 0], x[:, 0]], 1)


def test_each_input_gets_its_own_probability():
    truths = np.array([1e-2, 1e-7, 1e-15, 0.8])
    results = nnrare.audit_dataset(plane(), inputs_failing_with(truths), NOISE, labels=[0, 0, 0, 0])
    for row, truth in zip(results, truths, strict=True):
        assert row.probability == pytest.approx(truth, rel=0.09, abs=0)  # 3.5 standard errors
    assert [row.index for row in results.summary().wrong] == [3]
    assert results.header.accuracy == {"share": 0.75, "count": 4}


@pytest.mark.parametrize("method", ["crude", "auto"])
def test_a_result_does_not_depend_on_the_rest_of_the_audit(method):
    model, data = nnrare.load_model(), nnrare.load_data()
    options = {"method": method, "rtol": 0.3, "proof": False}
    many = nnrare.audit_dataset(model, data, ["gaussian:0.3", "gaussian:0.2"], index=[4, 0], **options)
    alone = nnrare.audit_dataset(model, data, "gaussian:0.2", index=0, **options)
    assert numbers([many.row(0, "gaussian:0.2").to_dict()]) == numbers([alone.row(0).to_dict()])


def test_equal_inputs_have_their_own_random_streams():
    results = nnrare.audit_dataset(plane(), inputs_failing_with([0.1] * 5), NOISE, method="crude")
    assert len({row.probability for row in results}) == 5


def test_bad_inputs_are_recorded_and_the_rest_go_on():
    x = inputs_failing_with([0.1] * 5)
    x[0, 0], x[2, 1] = np.nan, 1e9
    results = nnrare.audit_dataset(Fussy(), x, NOISE, method="crude", samples=100)
    assert [row.standing for row in results] == ["error", "guaranteed", "error", "guaranteed", "guaranteed"]
    assert results.row(2).error == "ZeroDivisionError: too bright"
    record = results.row(0).to_dict()
    assert (record["probability"], record["interval"], record["status"]) == (None, [0, 1], "unreliable")
    assert "missing or infinite" in str(results)


def test_a_method_that_suits_no_input_ends_the_audit_early():
    calls = []

    def refusing(problem, run):
        calls.append(problem)
        raise nnrare.NotApplicable("it needs other noise")

    refusing.name = "refusing"
    with pytest.raises(InputError, match="it needs other noise"):
        nnrare.audit_dataset(plane(), inputs_failing_with([0.1] * 50), NOISE, method=refusing)
    assert len(calls) == 3


def test_only_the_worst_inputs_keep_their_pictures():
    truths = np.random.default_rng(0).uniform(0.05, 0.4, 3 * WORST)
    results = nnrare.audit_dataset(plane(), inputs_failing_with(truths), NOISE, method="crude", samples=200)
    assert {row.index for row in results if results.pictures(row)} == {row.index for row in results.summary().worst}
    pictures = results.pictures(results.summary().worst[0])
    assert pictures.nearest == pytest.approx([-pictures.input[0], 0, 0], abs=0.01)


@pytest.mark.parametrize(
    ("shape", "shown"),
    [
        ((784,), (28, 28, 1)),
        ((3, 8, 9), (8, 9, 3)),
        ((8, 9, 3), (8, 9, 3)),
        ((3, 600, 30), (200, 10, 3)),
        ((2, 5), (10,)),
    ],
)
def test_pictures_survive_packing(shape, shown):
    x = np.random.default_rng(0).random(shape)
    pictures = Pictures.of(x, Examples(nearest=1e-3 * x.ravel()))
    again = Pictures.from_dict(pictures.to_dict())
    assert again.input.shape == shown
    assert again.input == pytest.approx(pictures.input, abs=1 / 500)
    assert again.nearest == pytest.approx(1e-3 * pictures.input, abs=1e-3 / 500)
    assert again.typical is None


@pytest.mark.parametrize(
    "options", [{"labels": [0]}, {"labels": [0.5, 1]}, {"gate": 1e-6}, {"workers": 0}, {"rtoll": 0.1}, {"index": 2}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        nnrare.audit_dataset(plane(), inputs_failing_with([0.1, 0.1]), NOISE, **options)
