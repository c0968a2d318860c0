import json

import pytest
from scipy.stats import norm

from nnrare.cli import main
from tests.study.planes import plane_files


def test_one_result_for_each_input_and_family(tmp_path, capfd):
    command = ["tolerance", *plane_files(tmp_path, [norm.cdf(-2), 0.9]), "--probability", "0.01", "--method", "crude"]
    assert main([*command, "--index", "all", "--noise", "gaussian", "--noise", "uniform", "--json"]) == 0
    gaussian, uniform, *wrong = json.loads(capfd.readouterr().out)["results"]
    assert gaussian["interval"][0] <= 2 / norm.isf(0.01) <= gaussian["interval"][1]
    assert uniform["interval"][0] <= 2 / 0.98 <= uniform["interval"][1]
    assert [(each["index"], each["scale"]) for each in wrong] == [(1, 0), (1, 0)]
    assert main(command) == 0
    assert f"gaussian:{gaussian['scale']:.4g}" in capfd.readouterr().out


@pytest.mark.parametrize("arguments", ["--probability 1", "--noise pareto", "--index -1", "--clip 0.2,0.5", "--rtol 0"])
def test_bad_input_is_one_line_and_exit_code_2(arguments, capfd):
    assert main(["tolerance", *arguments.split()]) == 2
    out, err = capfd.readouterr()
    assert (out, err.count("\n")) == ("", 1)
