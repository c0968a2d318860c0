"""Reading `--noise`, and the files that it and `--clip` name."""

import math

import numpy as np
import pytest
import torch

import nnrare
from nnrare import Chain, InputError
from nnrare.perturbations import InputSpace
from nnrare.perturbations.family import NoiseFamily
from tests.cases import Function, assert_signed_off, tail

COLUMNS = ["age", "mass", "sugar"]
OWN = """
import nnrare

def gain():
    return nnrare.Perturbation(lambda x, draws: x * draws.exp(), "gaussian:0.2", 1)

plain = 3
"""


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("spec", "read"),
    [
        ("shot:1e+3+gaussian:1E+0", "shot:1000+gaussian:1"),
        (" Rotate: 5 , Uniform + pareto:+1,3", "rotate:5,uniform+pareto:1,3"),
        ("shot:imagenet-c3+impulse:CIFAR-10-C5", "shot:12+impulse:0.07"),
        ("gaussian:cifar10-c1+speckle:imagenet-c5", "gaussian:0.04+speckle:0.6"),
    ],
)
def test_a_spec_reads_back(spec, read):
    assert Chain(spec).spec == Chain(read).spec == read


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("", "write one of gaussian, laplace"),
        ("rotate:5+", "join several with"),
        ("rotat:5", "did you mean rotate:S or rotate:S,uniform, as in rotate:5"),
        ("shot", "write shot:C"),
        ("shot:60,uniform", "write shot:C"),
        ("shift:1,2", "write shift:S"),
        ("zoom:-1", "zoom's S must be a finite number above 0"),
        ("dead:1", "under 1"),
        ("blur:imagenet-c2", "only gaussian, shot, impulse, speckle"),
        ("shot:imagenet-c6", "from 1 to 5"),
        ("shot:@a.csv", "takes no file"),
        ("gaussian:@a.csv", "there is no file a.csv"),
        ("own.py", "say which perturbation"),
        ("own.py:plain", "gives a int; name an nnrare.Perturbation"),
        ("own.py:other", "has no 'other'"),
    ],
)
def test_a_bad_spec_gets_one_line(spec, message, tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    with pytest.raises(InputError, match=message) as caught:
        Chain(spec)
    assert "\n" not in str(caught.value)


def test_a_standard_severity_asks_for_its_clip():
    with pytest.warns(nnrare.NnrareWarning, match="--clip 0,1"):
        Chain(Chain("shot:imagenet-c1")).check(InputSpace((4,)))


def scales(text, tmp_path, name="a+b.csv", columns=COLUMNS, shape=(3,)):
    (tmp_path / name).write_text(text) if isinstance(text, str) else np.save(tmp_path / name, text)
    stage, _ = Chain(f"laplace:@{name}+brightness:1").stages
    return stage.draws(InputSpace.checked(shape, columns))[0].scale.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "sugar,age\n0.25,2\n",
        "Sugar;mass;age\r\n0,25;0;2\r\n",
        ",age,mass,sugar\n0,2,0,0.25\n",
        "2,0,0.25\n",
        "2\n0\n0.25\n",
    ],
)
def test_scales_are_read_by_name_or_in_order(text, tmp_path):
    assert scales(text, tmp_path) == [2, 0, 0.25]


def test_an_array_of_scales_must_have_the_inputs_shape(tmp_path):
    values = np.arange(6.0).reshape(2, 3)
    assert scales(values, tmp_path, "a.npy", None, (1, 2, 3)) == list(range(6))
    with pytest.raises(InputError, match="holds 3x2 values, where 2x3 are needed"):
        scales(values.T, tmp_path, "a.npy", None, (2, 3))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("suger\n1\n", "'suger', which the data does not have; did you mean 'sugar'"),
        ("label\n1\n", "the model's columns are age, mass, sugar"),
        ("age,AGE\n1,2\n", "'age' twice"),
        ("age,mass\n1,2\n3,4\n", "has 2 rows under its header"),
        ("age,mass\n1,-2\n", "gives mass the scale -2"),
        ("age,mass\n1,N/A\n", "no number for 'mass'; give one, or 0"),
        ("age,mass\n0,0\n", "no element any noise"),
        ("1,2\n", "holds 2 values, where 3 are needed"),
    ],
)
def test_bad_scales_get_one_line(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        scales(text, tmp_path)


def test_names_need_data_that_has_them(tmp_path):
    with pytest.raises(InputError, match="the data's have no names"):
        scales("age\n1\n", tmp_path, columns=None)


@pytest.mark.parametrize("text", ["sugar,age\n1,0\n9,\n", "end,sugar,age\nlow,1,0\nhigh,9,inf\n"])
def test_a_clip_range_is_read_for_each_column(text, tmp_path):
    (tmp_path / "ranges.csv").write_text(text)
    low, high = InputSpace.checked([3], COLUMNS, "@ranges.csv").clip
    assert (low.tolist(), high.tolist()) == ([0, -math.inf, 1], [math.inf, math.inf, 9])


def test_a_column_outside_its_range_is_named():
    model, options = Function(lambda x: x[:, 0] - 9), {"columns": COLUMNS, "noise": "gaussian:1"}
    with pytest.raises(InputError, match="mass is 5, outside the clip range 0,4"):
        nnrare.audit(model, torch.tensor([1.0, 5, 1]), clip=(0, [9, 4, 9]), **options)
    with pytest.raises(InputError, match="sugar is clipped to 3,2"):
        nnrare.audit(model, torch.ones(3), clip=([0, 0, 3], 2), **options)


def test_the_users_own_noise_from_a_file(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    result = nnrare.audit(Function(lambda x: x.sum(1) - 4 * math.e), torch.ones(4), "own.py:gain", rtol=0.3)
    assert_signed_off(result, tail(5))
    assert (result.noise, str(result.failure)) == ("own.py:gain", "own.py:gain drew 1.0")


def test_the_users_own_noise_must_keep_the_shape():
    noise = nnrare.Perturbation(lambda x, draws: draws, "gaussian:1", 1, name="flat")
    with pytest.raises(InputError, match=r"flat must give a tensor of its inputs' shape, \[\d+, 4\]"):
        nnrare.audit(Function(lambda x: x.sum(1) - 9), torch.ones(4), noise)


@pytest.mark.parametrize(
    ("noise", "stage", "name", "doubled"),
    [
        ("rotate", None, "rotate:SCALE", "rotate:10"),
        ("shot:16", None, "shot:1/SCALE²", "shot:4"),
        ("shot:16+blur:1,uniform", None, "SCALE × (shot:16+blur:1,uniform)", "shot:4+blur:2,uniform"),
        ("shot:16+blur:SCALE,uniform", None, "shot:16+blur:SCALE,uniform", "shot:16+blur:1,uniform"),
        ("zoom:1+pareto:2,3", "pareto", "zoom:1+pareto:SCALE,3", "zoom:1+pareto:4,3"),
        ("zoom:2+zoom:1", 2, "zoom:2+zoom:SCALE", "zoom:2+zoom:2"),
    ],
)
def test_a_family_scales_one_stage_or_all(noise, stage, name, doubled):
    family = NoiseFamily.of(noise, stage)
    assert (family.name, family.at(2 * family.start).spec) == (name, doubled)


def test_a_safe_spec_is_rounded_to_the_milder_side():
    assert NoiseFamily.of("shot:1+zoom:1").milder_spec(0.66666) == "shot:2.251+zoom:0.6666"


@pytest.mark.parametrize(
    ("noise", "stage", "message"),
    [("rotate+zoom", None, "only one stage"), ("zoom:1+zoom:2", "zoom", "several"), ("zoom:1", "blur", "no stage")],
)
def test_an_unclear_family_is_refused(noise, stage, message):
    with pytest.raises(InputError, match=message):
        NoiseFamily.of(noise, stage)
