"""The quick reference cases, where the reference files lie beside the checkout."""

import contextlib
import json

import pytest

from nnrare.cli import main

QUICK = {
    "cases.json": ["small-4", "small-7", "small-17", "small-crowded", "wide-10", "clipped", "wide-onnx"],
    "traps/cases.json": ["far-plane", "one-pixel", "dead-units", "corner", "one-jump", "clipped-sum"],
}


@pytest.mark.parametrize(("file", "name"), [(file, name) for file, names in QUICK.items() for name in names])
@pytest.mark.slow
def test_a_reference_case_holds(file, name, shared, capsys):
    (case,) = (case for case in json.loads((shared / file).read_text()) if case["name"] == name)
    with contextlib.chdir((shared / file).parent):
        assert main(["audit", *case["args"], "--json"]) == 0
    (result,) = json.loads(capsys.readouterr().out)["results"]
    low, high = result["interval"]
    error = (high - low) / 2 / 1.96 + case["error"] * case["truth"]
    assert result["probability"] == pytest.approx(case["truth"], abs=3.5 * error, rel=0)
    assert (high - low) / 2 <= 0.05 * result["probability"]
    assert result["status"] in case.get("status", ["guaranteed", "checked"])
