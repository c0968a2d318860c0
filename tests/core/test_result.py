import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nnrare.core.result import Estimate, scientific
from nnrare.report.text import one_in
from tests.cases import audit, decoy


def test_a_result_survives_strict_json():
    result = audit(decoy()[0], proof=False, rtol=0.3)
    again = Estimate.from_dict(json.loads(json.dumps(result.to_dict(), allow_nan=False)))
    assert again.probability == pytest.approx(result.probability, rel=1e-12)
    assert again.confirmation.interval == pytest.approx(result.confirmation.interval, rel=1e-12)
    assert (again.status, again.classes, again.diagnostics) == (result.status, result.classes, result.diagnostics)


def test_an_upper_bound_never_underflows_to_zero():
    result = Estimate(method="m", log_probability=-900, log_interval=(-901, -899), status="estimated")
    assert result.probability == 0
    assert result.interval[1] > 0
    assert result.log10_probability == pytest.approx(-900 / math.log(10))
    assert "1.36e-391" in str(result)


@given(st.floats(-700, -4.7))
def test_scientific_matches_python(log_value):
    assert float(scientific(log_value)) == pytest.approx(math.exp(log_value), rel=0.006)


@pytest.mark.parametrize(
    ("probability", "text"),
    [(0.5, "1 in 2"), (6e-4, "1 in 1,700"), (4.27e-7, "1 in 2.3 million"), (7.7e-17, "1 in 1.3e+16")],
)
def test_odds_in_words(probability, text):
    assert one_in(math.log(probability)) == text


def test_the_text_says_what_a_user_needs():
    text = str(audit(decoy()[0]))
    for part in (
        "1 in 3.5 million",
        "95% interval",
        "guaranteed: the interval holds",
        "2 (100%)",
        "distance 5 (proved",
    ):
        assert part in text
