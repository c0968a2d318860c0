import json

import pytest

from nnrare.cli import main
from nnrare.estimators import METHODS
from nnrare.problems import PROBLEMS

OWN = """
import nnrare
print("loading")
problem = nnrare.Problem(lambda x: x[:, 0] - 2, nnrare.Gaussian(1.0), dim=2)
def make():
    return problem
broken = nnrare.Problem(lambda x: x[:, 5], nnrare.Gaussian(1.0), dim=2)
number = 3
"""


@pytest.fixture
def own(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    return tmp_path / "own.py"


def test_the_exact_value_stands_beside_the_estimate(capsys):
    assert main(["estimate", "sum:law=exponential", "--method", "crude", "--rtol", "0.1"]) == 0
    assert "exact            4.9954e-03  (inside the interval" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["problem", "make"])
def test_a_users_own_problem(own, capsys, name):
    assert main(["estimate", f"{own}:{name}", "--method", "crude", "--samples", "1e5", "--json"]) == 0
    (result,) = json.loads(capsys.readouterr().out)["results"]
    assert result["probability"] == pytest.approx(0.02275, abs=4 * 4.7e-4)
    assert (result["samples"], result["exact"]) == (100_000, None)


@pytest.mark.parametrize(
    ("spec", "cause"),
    [("nothing", "choose from"), ("{}", "say which"), ("{}:number", "gives a int"), ("{}:broken", "line 7 of")],
)
def test_a_bad_problem_is_one_line(own, capsys, spec, cause):
    assert main(["estimate", spec.format(own), "--method", "crude"]) == 2
    assert cause in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize(("command", "names"), [("methods", METHODS), ("problems", PROBLEMS)])
def test_everything_is_listed(capsys, command, names):
    assert main([command]) == 0
    text = capsys.readouterr().out
    assert all(f"\n  {name} " in text for name in names)
