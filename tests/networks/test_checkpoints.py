"""Tied, sharded, wrapped and averaged weights give the whole of the chosen network, or a refusal."""

import argparse
import hashlib
import json
import warnings
from collections import OrderedDict
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import save_file, save_model
from torch import nn
from torch.optim.swa_utils import AveragedModel

from nnrare.networks import load_model, model_fingerprint
from nnrare.networks.loading import model_files
from nnrare.support import limits
from nnrare.support.bundled import DEFAULT_MODEL
from nnrare.support.errors import NnrareWarning
from tests.networks.test_loading import assert_same, mlp, refusal

pytestmark = pytest.mark.filterwarnings("ignore:.*architecture is a guess", "error:.*(several sets|averaged)")

CODE = """
from collections import OrderedDict
from torch import nn

def net():
    return nn.Sequential(nn.Linear(4, 4), nn.ReLU(), nn.Linear(4, 4), nn.ReLU(), nn.Linear(4, 4))

def tied():
    model = net()
    model[4].weight = model[0].weight
    return model

def nested():
    return nn.Sequential(OrderedDict(features=net()))

def with_a_child_named_module():
    return nn.Sequential(OrderedDict(module=nn.Sequential(OrderedDict(fc=net())), fc=net()))
"""


@pytest.fixture(autouse=True)
def code(tmp_path, monkeypatch):
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)
    Path("net.py").write_text(CODE)
    exec(CODE, names := {})
    return argparse.Namespace(**names)


def prefixed(prefix, model):
    return {prefix + name: tensor for name, tensor in model.state_dict().items()}


def assert_loads(name, model, **options):
    assert_same(load_model(name, **options), model)
    assert_same(load_model("net.py:net", weights=name, **options), model)


def test_tied_layers_are_restored(code):
    layer = nn.Linear(4, 4)
    model = nn.Sequential(nn.Linear(4, 4), nn.ReLU(), layer, nn.ReLU(), layer)
    save_model(model, "m.safetensors", {"format": "pt", "note": "0.bias"})
    assert_loads("m.safetensors", model)
    save_model(model := code.tied(), "m.safetensors")
    assert_same(load_model("net.py:tied", weights="m.safetensors"), model)
    assert_loads("m.safetensors", model)
    torch.save({f"module.{name}": each for name, each in model.named_parameters()}, "m.pt")
    assert_same(load_model("net.py:tied", weights="m.pt"), model)


@pytest.mark.parametrize(
    ("names", "whole"),
    [
        ("0 4", False),
        ("4 6", False),
        ("fc1 fc3", False),
        ("layers.0 layers.1 layers.3", False),
        ("blocks.0.fc blocks.2.fc", False),
        ("1 4 7", True),
        ("fc6 fc7 fc8", True),
        ("layers.0 layers.1 layers.2", True),
        ("blocks.0.fc blocks.1.fc", True),
    ],
)
def test_numbers_that_leave_room_for_a_layer_are_refused(names, whole):
    model = mlp(*[4] * (len(names.split()) + 1))
    layers = zip(names.split(), model[::2], strict=True)
    save_file({key: value for name, layer in layers for key, value in prefixed(f"{name}.", layer).items()}, "m.st")
    if whole:
        assert_same(load_model("m.st"), model)
    else:
        assert "may be missing" in refusal("m.st")


def sharded(model, stem="model", suffix="safetensors", names=None):
    """The model in two shards, with their index, in the folder hub."""
    Path("hub").mkdir(exist_ok=True)
    names = names or [f"{stem}-0000{number}-of-00002.{suffix}" for number in (1, 2)]
    places = {key: names[key.startswith("4")] for key in model.state_dict()}
    for name in names:
        part = {key: tensor for key, tensor in model.state_dict().items() if places[key] == name}
        (save_file if suffix == "safetensors" else torch.save)(part, f"hub/{name}")
    index = Path(f"hub/{stem}.{suffix}.index.json")
    index.write_text(json.dumps({"metadata": {"total_size": 240}, "weight_map": places}))
    return index, *(Path("hub", name) for name in names)


@pytest.mark.parametrize(("stem", "suffix"), [("model", "safetensors"), ("pytorch_model", "bin")])
def test_shards_load_whole_by_any_of_their_names(code, stem, suffix):
    index, first, second = files = sharded(model := code.net(), stem, suffix)
    names = ["hub", *files]
    for name in names:
        assert_loads(name, model)
        assert set(model_files(name)) == set(files)
    before = [(model_fingerprint(name), model_fingerprint("net.py:net", name)) for name in names]
    model[4].bias.data += 1
    sharded(model, stem, suffix)
    after = [(model_fingerprint(name), model_fingerprint("net.py:net", name)) for name in names]
    assert not {each for pair in before for each in pair} & {each for pair in after for each in pair}
    second.rename("away")
    for name in ("hub", index, first):
        assert f"{second.name}, which is missing" in refusal(name)
        assert f"{second.name}, which is missing" in refusal("net.py:net", weights=name)
    index.unlink()
    assert f"{second.name}, which is missing" in refusal(first)
    Path("away").rename(second)
    assert_loads(first, model)


def test_only_an_index_or_a_shards_name_makes_a_file_a_shard(code):
    _, first, _ = sharded(model := code.net(), names=["a.safetensors", "b.safetensors"])
    assert_loads(first, model)
    torch.save(model.state_dict(), "hub/fold-1-of-5.pt")
    assert_loads("hub/fold-1-of-5.pt", model)


def test_shards_are_checked_against_their_index_their_folder_and_the_limits(code, monkeypatch):
    index, first, second = sharded(model := code.net(), names=["a.safetensors", "../b.safetensors"])
    assert "leads outside" in refusal(index)
    assert_loads(index, model, trust=True)
    with monkeypatch.context() as patch:
        patch.setattr(limits, "MODEL_BYTES", limits.Limit(first.stat().st_size + 1, "bytes"))
        assert "the shards of" in refusal(index, trust=True)
    save_file({"4.weight": model[4].weight}, second)
    assert "lacks 4.bias, which its index lists" in refusal(index, trust=True)
    second.write_bytes(first.read_bytes())
    assert "from another shard" in refusal(index, trust=True)
    for text in ("[]", '{"weight_map": {"a": 1}}', '{"weight_map": {"a": "\\ud800"}}', '{"weight_map": {'):
        index.write_text(text)
        assert "not an index of shards" in refusal(index)


def test_a_folders_links_need_trust_unless_it_is_a_download_cache(code):
    files = sharded(model := code.net())
    Path("hub").rename("blobs")
    for folder in map(Path, ("snapshots/main", "other/main")):
        folder.mkdir(parents=True)
        for file in files:
            (folder / file.name).symlink_to(f"../../blobs/{file.name}")
    assert_loads("snapshots/main", model)
    assert "leads outside" in refusal("other/main")


@pytest.mark.parametrize(
    "prefix",
    ["features.module.", "module._orig_mod.features._fsdp_wrapped_module.", "net.features._checkpoint_wrapped_module."],
)
def test_wrappers_and_their_bookkeeping_are_dropped_at_any_depth(code, prefix):
    model = code.net()
    counters = {"n_averaged": torch.tensor(3), "features.initted": torch.ones(1), "ema.step": torch.tensor([7])}
    tensors = prefixed(prefix, model)
    torch.save({name.replace("2.", "2.module."): tensor for name, tensor in tensors.items()} | counters, "m.pt")
    assert_same(load_model("m.pt"), model)
    assert_same(load_model("net.py:nested", weights="m.pt"), model)
    torch.save(AveragedModel(model).state_dict(), "swa.pt")
    assert_loads("swa.pt", model)


def test_a_real_child_named_module_and_a_learnt_step_are_kept(code):
    model = code.with_a_child_named_module()
    for prefix in ("", "module.", "_orig_mod.module."):
        torch.save(prefixed(prefix, model), "m.pt")
        assert_same(load_model("net.py:with_a_child_named_module", weights="m.pt"), model)
    torch.save(code.net().state_dict() | {"0.step": torch.tensor(0.1)}, "m.pt")
    assert "the model lacks 0.step" in refusal("net.py:net", weights="m.pt")
    assert "neither a linear layer" in refusal("m.pt")


COUNTERS = {"initted": torch.tensor(True), "step": torch.tensor(9)}


@pytest.mark.parametrize(
    ("save", "plain_key", "key", "default"),
    [
        (
            lambda a, b: {"state_dict": prefixed("", a), "state_dict_ema": prefixed("", b)},
            "state_dict",
            "state_dict_ema",
            True,
        ),
        (
            lambda a, b: {"model": prefixed("", a), "model_ema": AveragedModel(b).state_dict()},
            "model",
            "model_ema",
            True,
        ),
        (lambda a, b: {"model": prefixed("", a), "ema": {"module": prefixed("", b)}}, "model", "ema", True),
        (
            lambda a, b: {"state_dict": prefixed("net.", a), "callbacks": {"SWA": {"average": prefixed("net.", b)}}},
            "state_dict",
            "callbacks/SWA/average",
            True,
        ),
        (
            lambda a, b: {"state_dict": prefixed("model.", a) | prefixed("model_ema.module.", b)},
            "model",
            "model_ema",
            False,
        ),
        (
            lambda a, b: prefixed("online_model.", a) | prefixed("ema_model.", b) | COUNTERS,
            "online_model",
            "ema_model",
            False,
        ),
        (lambda a, b: {"state_dict": prefixed("", a) | prefixed("ema.", b)}, ".", "ema", False),
        (lambda a, b: prefixed("", a) | {"ema": prefixed("", b)}, ".", "ema", False),
    ],
)
def test_averaged_weights_can_be_chosen_and_never_are_in_silence(code, save, plain_key, key, default):
    plain, averaged = code.net(), code.net()
    torch.save(save(plain, averaged), "m.ckpt")
    for source, weights in (("m.ckpt", None), ("net.py:net", "m.ckpt")):
        if default:
            with pytest.warns(NnrareWarning, match=f"using {plain_key}, and m.ckpt#{key}"):
                assert_same(load_model(source, weights=weights), plain)
        else:
            assert refusal(source, weights=weights).endswith(f"choose one, as in m.ckpt#{key}")
    assert_loads(f"m.ckpt#{key}", averaged)
    assert_loads(f"m.ckpt#{plain_key}", plain)
    assert "no weights under 'best'; choose one of" in refusal("m.ckpt#best")
    names = ["m.ckpt", f"m.ckpt#{key}", f"m.ckpt#{plain_key}"]
    assert len({*map(model_fingerprint, names), *(model_fingerprint("net.py:net", name) for name in names)}) == 6


def test_whole_modules_and_unnamed_averages_are_announced(code):
    plain, averaged = code.net(), nn.Sequential(OrderedDict(fc=nn.Linear(4, 4), tanh=nn.Tanh()))
    torch.save({"model": plain, "ema": averaged, "loss": nn.MSELoss()}, "m.pt")
    with pytest.warns(NnrareWarning, match="using model"):
        assert_same(load_model("m.pt", trust=True), plain)
    assert_same(load_model("m.pt#ema", trust=True), averaged)
    torch.save({"model": plain.state_dict(), "ema": {"shadow_params": list(code.net().parameters())}}, "m.pt")
    with pytest.warns(NnrareWarning, match=r"without their names \(ema/shadow_params\)"):
        assert_same(load_model("m.pt"), plain)


def test_a_file_without_a_key_keeps_its_name_and_its_fingerprint(code):
    torch.save(code.net().state_dict(), "run")
    torch.save((model := code.net()).state_dict(), "run#2")
    assert_loads("run#2", model)
    digest = hashlib.sha256(Path("run#2").read_bytes()).digest()
    assert model_fingerprint("run#2") == hashlib.sha256(digest).hexdigest()


class Canary:
    def __reduce__(self):
        return Path.touch, (Path("touched"),)


@pytest.mark.parametrize("zipped", [True, False])
@pytest.mark.parametrize("protocol", [3, 4, 5])
def test_newer_pickle_protocols_load_without_running_code(code, protocol, zipped):
    model, options = code.net(), {"pickle_protocol": protocol, "_use_new_zipfile_serialization": zipped}
    settings = {"args": argparse.Namespace(name="torch", tags={"a"}, raw=b"\xff"), "torch": np.ones(9000), "é": "torch"}
    torch.save(settings | {"model": model.state_dict(), "notes": ["x" * 300, "collections"] * 300}, "m.pt", **options)
    assert_loads("m.pt", model)
    torch.save({"model": model.state_dict(), "extra": Canary()}, "m.pt", **options)
    assert "holds Python objects" in refusal("m.pt")
    assert not Path("touched").exists()


@pytest.mark.parametrize("zipped", [True, False])
def test_a_protocol_that_needs_trust_is_named(code, zipped):
    torch.save((model := code.net()).state_dict(), "m.pt", pickle_protocol=1, _use_new_zipfile_serialization=zipped)
    assert "pickle protocol 0 or 1" in refusal("m.pt")
    assert_loads("m.pt", model, trust=True)


def test_a_models_files_are_listed_before_it_loads(tmp_path):
    Path("damaged.pt").write_bytes(b"PK\x03\x04")
    with warnings.catch_warnings(action="error"):
        assert model_files(None, None) == [DEFAULT_MODEL]
        assert model_files("net.py:absent", "damaged.pt#ema") == [tmp_path / "net.py", Path("damaged.pt")]
        assert model_files("absent.onnx", None) == [Path("absent.onnx")]
        assert model_files("nnrare_absent:Net", None) == []
