"""Codes for a missing value, and saturation, in a sample whose tail is fitted."""

import json

import numpy as np
import pytest

import nnrare
from nnrare.cli import main
from nnrare.stats.codes import Code, find_codes

WEIBULL = 2 * np.random.default_rng(0).weibull(2, 50_000)


def with_codes(values, *codes, count=50):
    values = values.copy()
    values[np.random.default_rng(1).choice(len(values), count * len(codes), replace=False)] = np.repeat(codes, count)
    return values


@pytest.mark.parametrize(
    ("code", "name"), [(99, "99"), (9.99e36, "9.99e+36"), (np.finfo(float).max, "1.797693135e+308")]
)
@pytest.mark.filterwarnings("error")
def test_a_code_is_named_and_the_result_is_unreliable(code, name):
    tail = nnrare.fit_tail(with_codes(WEIBULL, code), 9)
    assert f"{name} (50 times) looks like a code" in tail.warnings[-1]
    assert tail.estimates[9].status == "unreliable"


@pytest.mark.parametrize("codes", [[99], [77], [-9999], [65535], [99, 999], [98, 99], [-999, 9999]])
@pytest.mark.parametrize("decimals", [0, 1, 15])
def test_codes_among_rounded_values(codes, decimals):
    assert find_codes(with_codes(WEIBULL.round(decimals), *codes)) == [Code(code, 50) for code in codes]


@pytest.mark.parametrize("code", [9999, -9999, np.float32(9.96921e36)])
def test_a_customary_code_needs_no_repeat(code):
    assert find_codes(with_codes(WEIBULL, code, count=1)) == [Code(code, 1)]


def test_a_code_within_a_heavy_tail():
    assert find_codes(with_codes(np.random.default_rng(0).pareto(1, 50_000), 99)) == [Code(99, 50)]


@pytest.mark.parametrize("values", [WEIBULL, WEIBULL.round(1), WEIBULL.round(2)])
def test_saturation(values):
    assert find_codes(values.clip(max=4.5)) == [Code(4.5, (values >= 4.5).sum())]


def test_a_code_in_the_lower_tail_is_named_as_the_file_has_it(tmp_path, capsys):
    np.save(tmp_path / "x.npy", with_codes(WEIBULL, -9999))
    for options, status in [(["--negate"], "unreliable"), ([], "extrapolated")]:
        assert main(["tail", str(tmp_path / "x.npy"), "--level", "9", "--json", *options]) == 0
        (result,) = json.loads(capsys.readouterr().out)["results"]
        assert (result["status"], result["warnings"][-1].startswith("-9999 (50 times)")) == (status, True)


@pytest.mark.parametrize("size", [100, 2000, 50_000])
def test_rounding_counts_repeats_and_a_floor_raise_no_alarm(size):
    rng = np.random.default_rng(0)
    laws = [rng.normal(100, 30, size), rng.pareto(2, size), rng.standard_t(3, size), rng.uniform(0, 255, size)]
    laws += [rng.poisson(3, size), rng.binomial(20, 0.8, size), rng.lognormal(1, 1, size) * (rng.random(size) < 0.3)]
    for values in np.array(laws):
        for form in (values, values.round(), values.round(1), values.astype(np.float16), rng.choice(values, size)):
            assert find_codes(form.astype(float)) == []
