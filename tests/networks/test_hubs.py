"""Models by name. The real ones are downloaded once, and their tests skip where the hub cannot be reached."""

import json
import sys
from urllib.error import URLError

import numpy as np
import pytest
import timm
import torch
import torchvision
import transformers
from matplotlib import cbook
from PIL import Image

import nnrare
from nnrare import InputError, NnrareWarning
from nnrare.cli import main
from nnrare.networks.hubs.pretrained import Pretrained

pytestmark = pytest.mark.filterwarnings("ignore::nnrare.NnrareWarning")

PHOTOGRAPH = str(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False))
QUICK = {"method": "crude", "samples": 2, "scout": False}


def from_the_hub(name):
    try:
        return nnrare.load_model(name)
    except InputError as error:
        if "could not be downloaded" not in str(error):
            raise
        pytest.skip(str(error))


def scores_in_an_audit(model):
    from nnrare.audits.pairing import paired_data, preprocessing

    x = paired_data(model, nnrare.load_data(PHOTOGRAPH)).input(0)
    mean, std = (torch.tensor(part)[:, None, None] for part in preprocessing(model, None, None)[1])
    with torch.no_grad():
        return model(((x - mean) / std)[None])


def tiny_vit(folder, processor=None, model=transformers.ViTForImageClassification):
    sizes = {"image_size": 16, "patch_size": 8, "hidden_size": 8, "num_attention_heads": 2, "intermediate_size": 8}
    torch.manual_seed(0)
    config = transformers.ViTConfig(**sizes, num_hidden_layers=1, id2label={0: "cat", 1: "dog", 2: "admiral"})
    model(config).save_pretrained(folder)
    (processor or transformers.ViTImageProcessor(size={"height": 16, "width": 16})).save_pretrained(folder)
    return f"hf:{folder}"


@pytest.mark.slow
def test_a_real_resnet_sees_what_timm_shows_it():
    model = from_the_hub("timm:resnet18.a1_in1k")
    own = timm.data.create_transform(**timm.data.resolve_model_data_config(model.network))
    with torch.no_grad():
        assert torch.allclose(scores_in_an_audit(model), model.network(own(Image.open(PHOTOGRAPH))[None]), atol=1e-4)
    results = nnrare.audit_dataset(model, PHOTOGRAPH, "gaussian:0.01", **QUICK)
    assert results.header.settings["clip"] == [0, 1]
    assert results.header.data["framing"] == "resized to 235 on the shorter side (bicubic) and cropped to 224x224"
    assert results.header.class_names[results.row(0).label] in ("military uniform", "suit", "bow tie")
    assert results.header.model["name"] == "timm:resnet18.a1_in1k"


@pytest.mark.slow
def test_a_real_vit_sees_what_transformers_shows_it():
    model = from_the_hub("hf:google/vit-base-patch16-224")
    own = transformers.AutoImageProcessor.from_pretrained("google/vit-base-patch16-224")
    with torch.no_grad():
        theirs = model.network(**own(images=Image.open(PHOTOGRAPH), return_tensors="pt")).logits
    assert torch.allclose(scores_in_an_audit(model), theirs, atol=0.1)
    assert model.preset.class_names[theirs.argmax()] == "military uniform"


def test_a_local_folder_brings_its_names_and_size_to_every_command(tmp_path, capfd):
    name = tiny_vit(tmp_path / "model")
    for label, mode in (("admiral", "RGB"), ("dog", "L")):
        (tmp_path / "data" / label).mkdir(parents=True)
        Image.open(PHOTOGRAPH).convert(mode).save(tmp_path / "data" / label / "a.png")
    given = [name, "--data", str(tmp_path / "data"), "--method", "crude", "--json"]
    assert main(["audit", *given, "--index", "all", "--samples", "9", "--out", str(tmp_path / "a.jsonl")]) == 0
    assert [result["label"] for result in json.loads(capfd.readouterr().out)["results"]] == [2, 1]
    assert main(["compare", *given, "--replications", "2", "--evaluations", "50", "--reference", "none"]) == 0
    assert main(["tolerance", *given, "--probability", "0.1", "--max-evaluations", "50"]) == 0
    assert main(["audit", *given, "--csv", str(tmp_path / "model" / "config.json")]) == 2
    assert nnrare.read_results(tmp_path / "a.jsonl").header.data["shape"] == [3, 16, 16]
    result = nnrare.audit(nnrare.load_model(name), Image.open(PHOTOGRAPH), "gaussian:0.1", **QUICK)
    assert result.class_names[result.label] in ("cat", "dog", "admiral")


def test_other_processors_are_reproduced_or_announced(tmp_path):
    cropping = transformers.ConvNextImageProcessor(size={"shortest_edge": 16}, crop_pct=0.8, image_mean=[0.1, 0.2, 0.3])
    with pytest.warns(NnrareWarning, match="does not reproduce"):
        nnrare.load_model(
            tiny_vit(tmp_path, transformers.MobileViTImageProcessor(size={"shortest_edge": 20}, crop_size=16))
        )
    preset = nnrare.load_model(tiny_vit(tmp_path, cropping)).preset
    assert (preset.framing.resize, preset.framing.crop) == (20, (16, 16))
    assert np.allclose(preset.mean, [0.1, 0.2, 0.3], atol=1e-5)


def test_a_model_without_a_trained_classifier_is_refused(tmp_path):
    with pytest.raises(InputError, match="no trained weights for classifier"):
        nnrare.load_model(tiny_vit(tmp_path, model=transformers.ViTModel))


def test_a_models_own_code_needs_trust(tmp_path):
    (tmp_path / "config.json").write_text(json.dumps({"model_type": "own", "auto_map": {"AutoConfig": "own.Config"}}))
    (tmp_path / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    with pytest.raises(InputError, match=r"brings its own code.*--trust"):
        nnrare.load_model(f"hf:{tmp_path}")
    assert not (tmp_path / "ran").exists()


def test_a_timm_folder_and_fine_tuned_weights(tmp_path):
    trained = timm.create_model("test_resnet", num_classes=3).eval()
    timm.models._hub.save_for_hf(trained, tmp_path, {"label_names": ["a", "b", "c"]}, safe_serialization=True)
    x = torch.rand(1, 3, 32, 32)
    for model, names in (
        (nnrare.load_model(f"timm:{tmp_path}"), ("a", "b", "c")),
        (nnrare.load_model("timm:test_resnet", weights=tmp_path / "model.safetensors"), ()),
    ):
        assert (torch.equal(model(x), trained(x)), model.preset.class_names) == (True, names)


def test_torchvision_by_name_and_as_code(tmp_path, monkeypatch):
    trained, weights = torchvision.models.squeezenet1_1().eval(), torchvision.models.SqueezeNet1_1_Weights.DEFAULT

    def offline(*_, **__):
        raise URLError("no network")

    monkeypatch.setattr(torchvision.models._api, "load_state_dict_from_url", offline)
    with pytest.raises(InputError, match=f"could not be downloaded; .* fetch {weights.url} and pass it with --weights"):
        nnrare.load_model("torchvision:squeezenet1_1")
    monkeypatch.setattr(torchvision.models._api, "load_state_dict_from_url", lambda *_, **__: trained.state_dict())
    torch.save(trained.state_dict(), tmp_path / "a.pth")
    with torch.no_grad():
        theirs = trained(weights.transforms()(Image.open(PHOTOGRAPH))[None])
    for options in ({}, {"weights": tmp_path / "a.pth"}):
        model = nnrare.load_model("torchvision:squeezenet1_1.imagenet1k_v1", **options)
        assert (torch.allclose(scores_in_an_audit(model), theirs, atol=1e-4), model.preset.class_names[0]) == (
            True,
            "tench",
        )
    assert not isinstance(nnrare.load_model("torchvision:models.squeezenet1_1"), Pretrained)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("timm:resnet18.a1_in1", "did you mean timm:resnet18.a1_in1k"),
        ("torchvision:resnet81", "did you mean torchvision:resnet18"),
        ("torchvision:resnet18.v9", "choose from IMAGENET1K_V1"),
        ("hf:./nowhere", "there is no folder"),
        ("hf:", "say which model"),
    ],
)
def test_a_bad_name_gets_one_line(name, message):
    with pytest.raises(InputError, match=message):
        nnrare.load_model(name)


def test_a_missing_extra_gets_one_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(InputError, match=r'needs transformers, which is not installed; run pip install "\.\[hf\]"'):
        nnrare.load_model("hf:google/vit-base-patch16-224")
