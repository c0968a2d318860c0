import json

import pytest

from nnrare.cli import main
from tests.study.planes import NOISE, plane_files


@pytest.fixture
def audit(tmp_path):
    """Two safe inputs, one at 2e-4, and one that is wrong without noise."""
    return ["audit", *plane_files(tmp_path, [1e-12, 1e-8, 2e-4, 0.9]), "--noise", NOISE, "--index", "all"]


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ("--fail-above 1e-6 --index 0:2", 0),
        ("--fail-above 1e-3", 3),
        ("--fail-above 1e-3 --exclude-wrong", 0),
        ("--fail-above 1e-4 --exclude-wrong", 3),
        ("--fail-above 1e-4 --exclude-wrong --gate-mean", 0),
        ("--fail-above 5e-5 --exclude-wrong --gate-mean", 3),
        ("--fail-above 1e-6 --allow-share 0.5", 0),
        ("--fail-above 1e-6 --allow-share 0.49", 3),
        ("--fail-above 1e-6 --index 0 --method crude --samples 1000", 3),
    ],
)
def test_exit_codes(audit, options, code):
    assert main([*audit, *options.split()]) == code


def test_the_inputs_that_block_are_named(audit, capfd):
    assert main([*audit, "--fail-above", "1e-6", "--exclude-wrong"]) == 3
    verdict = capfd.readouterr().out.split("Gate FAILED")[1]
    assert "2 of 3 inputs shown to be under the limit; 1 left out as wrong without noise" in verdict
    assert "input 2" in verdict
    assert "input 1" not in verdict
    assert main([*audit, "--fail-above", "1e-6", "--json"]) == 3
    out, err = capfd.readouterr()
    gate = json.loads(out)["gate"]
    assert (gate["passed"], gate["noises"][0]["blockers"]) == (False, [3, 2])
    assert "input 3" in err
