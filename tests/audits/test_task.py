"""Outputs, labels and classes that do not fit together."""

import json
import re
import warnings
from functools import cache

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

import nnrare
from nnrare.audits.task.check import check_preprocessing
from nnrare.audits.task.lone_output import logit_doubt
from nnrare.cli import main
from nnrare.networks import prepare
from nnrare.study.origins import as_data
from tests.study.planes import plane

pytestmark = pytest.mark.filterwarnings("ignore::nnrare.NnrareWarning")

QUICK = ["--noise", "gaussian:0.01", "--method", "crude", "--samples", "100"]
LENIENT_GATE = ["--fail-above", "0.5", "--exclude-wrong", "--allow-share", "0.9"]
NAMES = [f"digit-{letter}" for letter in "abcdefghij"]


class Scores(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


@cache
def mnist():
    data = nnrare.load_data()
    return np.stack([data.input(i).numpy() for i in range(300)]), np.array([data.label(i) for i in range(300)])


def check(model, x, labels=None):
    data = as_data(x, labels, False, model, None)
    return check_preprocessing(prepare(model, data.shape, torch.device("cpu")), data)


def doubt(*given):
    (found,) = check(*given).doubts
    return found


def lone(bias, *head):
    layer = nn.Linear(3, 1)
    layer.weight.data, layer.bias.data = torch.tensor([[1.0, 0, 0]]), torch.tensor([float(bias)])
    return nn.Sequential(layer, *head)


def uniform(count):
    return np.random.default_rng(0).uniform(-1, 1, (count, 3)).astype(np.float32)


@pytest.mark.parametrize("count", [1, 50])
@pytest.mark.parametrize(
    ("bias", "labels"), [(250, None), (3, None), (-3, None), (-250, None), (250, [1]), (3, [0, 1]), (250, [250, 251])]
)
def test_a_regressor_is_doubted(bias, labels, count):
    assert "regressor's value" in doubt(lone(bias), uniform(count), labels and np.resize(labels, count))


@pytest.mark.parametrize(
    ("model", "count", "labels"),
    [
        (lone(0), 50, None),
        (lone(0), 50, (uniform(50)[:, 0] > 0).astype(int)),
        (lone(0), 50, np.sign(uniform(50)[:, 0]).astype(int)),
        (lone(3), 50, [1] * 50),
        (lone(-3), 1, [0]),
        (lone(3, nn.Sigmoid()), 1, None),
        (lone(250, nn.Sigmoid()), 50, None),
        (Scores(lambda x: torch.stack([0 * x[:, 0], x[:, 0] + 250], 1)), 50, None),
    ],
)
def test_a_classifier_with_one_logit_is_not(model, count, labels):
    assert check(model, uniform(count), labels).warnings == []


def test_an_output_fitted_to_zero_and_one_has_its_threshold_at_a_half():
    labels = np.arange(100) % 2
    x = 0.2 * uniform(100) + labels[:, None]
    assert doubt(lone(0), x, labels).endswith("subtracts 0.5")
    assert check(lone(-0.5), x, labels).warnings == []


def test_one_input_in_python_is_doubted_only_where_it_cannot_be_a_logit():
    def warning(model):
        network = prepare(model, (3,), torch.device("cpu"))
        return logit_doubt(network, network(torch.zeros(1, 3)))

    assert "250" in warning(lone(-250))
    assert (warning(lone(5)), warning(lone(250, nn.Sigmoid()))) == (None, None)
    assert nnrare.tolerance(lone(250), torch.zeros(3), rtol=0.5).status == "unreliable"


def test_several_outputs_with_a_regressors_targets():
    with pytest.raises(nnrare.InputError, match="regressor's targets"):
        nnrare.audit_dataset(plane(), uniform(20), "gaussian:1", labels=np.arange(20) + 0.5)
    with pytest.raises(nnrare.InputError, match=r"label 119, but the model has only 2 classes.*regressor's targets"):
        nnrare.audit_dataset(plane(), uniform(20), "gaussian:1", labels=np.arange(20) + 100)


@pytest.mark.parametrize("rows", [slice(5), slice(300), mnist()[1] == 1], ids=["few", "many", "one class"])
def test_the_lowest_score_wins(rows):
    (x, y), model = mnist(), nnrare.load_model()
    found = doubt(Scores(lambda x: -model(x)), x[rows], y[rows])
    assert "lowest score" in found
    assert "pass --lowest-wins" in found


@pytest.mark.parametrize("count", [6, 300])
@pytest.mark.parametrize(("step", "remedy"), [(1, "subtract 1 from every label"), (-1, "add 1 to every label")])
@pytest.mark.parametrize("classes", [range(10), range(1, 9)])
def test_shifted_labels(classes, step, remedy, count):
    x, y = mnist()
    rows = np.flatnonzero(np.isin(y, classes))[:count]
    assert doubt(nnrare.load_model(), x[rows], y[rows] + step).endswith(remedy)


@pytest.mark.parametrize(
    "order",
    [[1, 2, 3, 4, 5, 6, 7, 8, 9, 0], [0, 1, 2, 3, 9, 5, 6, 7, 8, 4], [0, 2, 3, 4, 5, 6, 7, 8, 9, 1], range(0, 50, 5)],
)
def test_the_suggested_numbers_restore_the_labels(order):
    x, y = mnist()
    labels = np.array(order)[y]
    remedy = doubt(nnrare.load_model(), x, labels).partition("change the label")[2]
    moves = {int(old): int(new) for old, new in re.findall(r"(\d+) to (\d+)", remedy)}
    assert [moves.get(label, label) for label in labels] == y.tolist()


def test_numbers_sorted_as_text_are_named():
    y = np.arange(60) % 12
    as_text = np.array([sorted(map(str, range(12))).index(str(label)) for label in y])
    assert "(1, 10, 2)" in doubt(Scores(lambda x: x), np.eye(12, dtype=np.float32)[as_text], y)


def test_chance_gets_no_remedy_that_would_not_work():
    x, y = mnist()
    assert "where chance is 0.1; no usual renumbering" in doubt(nnrare.load_model(), x, y[::-1].copy())
    assert "gives class 0 for all" in doubt(plane(), uniform(100) - 2, (np.arange(100) < 20).astype(int))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("count", "share"), [(300, 0.25), (300, 0.5), (20, 0.7), (4, 0.8)])
def test_a_weak_model_is_no_doubt(count, share, seed):
    (x, y), random = mnist(), np.random.default_rng(seed)
    labels = np.where(random.random(300) < share, y, random.integers(10, size=300))
    assert check(nnrare.load_model(), x[:count], labels[:count]).doubts == []


@pytest.mark.parametrize("classes", [[5], [1, 2], range(1, 10)])
def test_some_classes_under_their_own_numbers_are_no_doubt(classes):
    x, y = mnist()
    assert check(nnrare.load_model(), x[np.isin(y, classes)], y[np.isin(y, classes)]).warnings == []


def test_an_input_that_the_model_refuses_is_left_out_of_the_accuracy():
    def fussy(x):
        assert x.max() < 1e6
        return plane()(x)

    x = uniform(9) - 2
    x[4] = 1e9
    found = check(Scores(fussy), x, [0] * 9)
    assert (found.accuracy, found.count) == (1, 8)


def folders(root, digits):
    """Four images in each named folder."""
    x, y = mnist()
    for name, digit in digits.items():
        (root / name).mkdir(parents=True)
        for index in np.flatnonzero(y == digit)[:4]:
            Image.fromarray(np.uint8(255 * x[index, 0])).save(root / name / f"{index}.png")
    return root


@pytest.mark.parametrize("missing", [0, 1, 5, 9])
def test_a_missing_class_folder(missing, tmp_path):
    folders(tmp_path, {name: digit for digit, name in enumerate(NAMES) if digit != missing})
    found = doubt(nnrare.load_model(), tmp_path)
    assert f"names 9 classes, but the model has 10; class {missing} is missing" in found
    assert "add an empty folder" in found
    (tmp_path / NAMES[missing]).mkdir()
    assert check(nnrare.load_model(), tmp_path).warnings == []


@pytest.mark.parametrize("extra", ["a-junk", "digit-cc", "junk"])
def test_an_extra_class_folder(extra, tmp_path):
    folders(tmp_path, {**dict(zip(NAMES, range(10), strict=True)), extra: 6})
    assert f"names 11 classes, but the model has 10; without '{extra}'" in doubt(nnrare.load_model(), tmp_path)


def test_two_missing_folders_get_the_models_numbers(tmp_path):
    folders(tmp_path, {"one": 1, "seven": 7, "zero": 0})
    assert doubt(nnrare.load_model(), tmp_path).endswith("'one' 1, 'seven' 7, 'zero' 0")


@pytest.fixture
def swapped(tmp_path, monkeypatch):
    """Data with two classes swapped, so that most inputs are still right."""
    monkeypatch.chdir(tmp_path)
    x, y = mnist()
    np.savez("swapped.npz", x=x, y=np.array([0, 1, 2, 3, 9, 5, 6, 7, 8, 4])[y])
    return ["--data", "swapped.npz"]


def test_no_gate_passes_on_a_doubt_and_every_output_says_why(swapped, tmp_path, capfd):
    audit = ["audit", *swapped, "--index", "0:4", *QUICK, *LENIENT_GATE, "--out", "a.jsonl"]
    assert main(audit) == 3
    assert "4 to 9" in capfd.readouterr().out.partition("Gate NOT SHOWN")[2]
    assert '"guaranteed"' not in (tmp_path / "a.jsonl").read_text()
    assert main([*audit, "--json"]) == 3
    assert main(["report", "a.jsonl", "--json", "-o", "a.html"]) == 0
    for found in map(json.loads, capfd.readouterr().out.splitlines()):
        assert (found["gate"]["passed"], {each["status"] for each in found["results"]}) == (False, {"unreliable"})
        assert "4 to 9" in found["doubts"][0]
    assert re.search("The task is in doubt.*4 to 9", (tmp_path / "a.html").read_text())


def test_a_file_from_before_the_doubt_gains_it_on_resuming(tmp_path, monkeypatch):
    def audit():
        options = {"method": "crude", "samples": 100, "gate": nnrare.Gate(0.5), "out": tmp_path / "a.jsonl"}
        return nnrare.audit_dataset(lone(250), uniform(2), "gaussian:0.1", **options)

    with monkeypatch.context() as patch:
        patch.setattr("nnrare.audits.task.check.lone_output_doubt", lambda sample: None)
        assert audit().passed
    with pytest.warns(nnrare.NnrareWarning, match="regressor"):
        resumed = audit()
    for results in (resumed, nnrare.read_results(tmp_path / "a.jsonl")):
        assert (results.passed, [row.status for row in results]) == (False, ["unreliable"] * 2)


def test_a_doubt_that_an_old_header_holds_as_a_warning_still_counts(tmp_path):
    path, options = tmp_path / "a.jsonl", {"method": "crude", "samples": 100, "gate": nnrare.Gate(0.5)}
    with warnings.catch_warnings(action="error"):
        assert nnrare.audit_dataset(plane(), uniform(2) - 9, "gaussian:1", out=path, **options).passed
    old = '"warnings":["the model agrees far better with the labels less one; number the classes from 0"]'
    path.write_text(path.read_text().replace('"warnings":[],"doubts":[]', old))
    assert nnrare.read_results(path).passed is False


@pytest.mark.parametrize(
    "command",
    [
        "tolerance --probability 0.1 --method crude --rtol 0.5",
        "compare --method crude --samples 100 --replications 2 --noise gaussian:1 --reference crude",
        "points --count 1",
    ],
)
def test_the_other_commands_name_the_doubt_and_sign_nothing_off(command, swapped, capfd):
    assert main([*command.split(), *swapped, "--json"]) == 0
    out = capfd.readouterr().out
    assert "4 to 9" in out
    assert not re.search("guaranteed|checked", out)
