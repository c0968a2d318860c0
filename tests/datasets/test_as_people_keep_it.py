"""Photographs of mixed sizes, CIFAR's batches, Parquet, flat rows, torch's data sets, and class names."""

import io
import json
import os
import pickle
import sys
import tarfile

import numpy as np
import pyarrow as pa
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from pyarrow import parquet
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchvision import datasets, transforms

import nnrare
from nnrare import InputError, NnrareWarning, load_data
from nnrare.cli import main
from nnrare.datasets.class_names import CIFAR_100, read_class_names
from nnrare.support.framing import Framing

pytestmark = pytest.mark.filterwarnings("ignore::nnrare.NnrareWarning")

RANDOM = np.random.default_rng(0)
PIXELS = RANDOM.integers(0, 256, (6, 3, 32, 32), dtype=np.uint8)
LABELS = [9, 1, 0, 3, 3, 7]
QUICK = {"method": "crude", "samples": 20, "scout": False}


def photograph(height, width):
    return Image.fromarray(np.random.default_rng(height).integers(0, 256, (height, width, 3), dtype=np.uint8))


def encoded(pixels):
    Image.fromarray(pixels.transpose(1, 2, 0)).save(buffer := io.BytesIO(), "png")
    return {"bytes": buffer.getvalue(), "path": None}


def assert_holds_the_sample(data):
    assert torch.equal(torch.stack([data.input(n) for n in range(len(data))]), torch.tensor(PIXELS) / 255)
    assert [data.label(n) for n in range(len(data))] == LABELS


def folder_of(root, classes):
    for number, name in enumerate(classes):
        (root / name).mkdir(parents=True)
        photograph(20 + number, 30).save(root / name / "a.png")
    return root


def answering(number, classes):
    model = nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(3, classes))
    model[2].bias.data[number] = 50
    return model


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(9, 60), st.integers(9, 60), st.integers(8, 30), st.sampled_from(["bilinear", "bicubic"]))
def test_framing_gives_torchvisions_pixels(height, width, size, interpolation):
    image, mode = photograph(height, width), transforms.InterpolationMode(interpolation)
    theirs = transforms.CenterCrop(size - 3)(transforms.Resize(size, mode)(image))
    framing = Framing(resize=size, crop=(size - 3, size - 3), interpolation=interpolation)
    assert np.array_equal(framing(np.asarray(image).transpose(2, 0, 1), "").transpose(1, 2, 0), theirs)


def test_mixed_sizes_need_a_resize_and_a_crop(tmp_path):
    folder = folder_of(tmp_path, "abc")
    with pytest.raises(InputError, match="one size with --resize and --crop"):
        load_data(folder).input(1)
    data = load_data(folder, resize=12, crop="10x11")
    assert [data.input(n).shape for n in range(3)] == [(3, 10, 11)] * 3
    assert data.fingerprint() == load_data(folder).fingerprint()
    for options, message in (({"crop": 99}, "too small to crop"), ({"resize": "a"}, "HEIGHTxWIDTH")):
        with pytest.raises(InputError, match=message):
            load_data(folder, **options)
    with pytest.raises(InputError, match="smaller than the crop"):
        load_data(folder, resize=8, crop=9)


def test_a_large_photograph_does_not_pass_without_a_word(tmp_path):
    photograph(300, 400).save(tmp_path / "a.png")
    with pytest.warns(NnrareWarning, match="at their own size, 400x300, and it takes any"):
        nnrare.audit_dataset(answering(0, 2), tmp_path, "gaussian:0.1", method="crude", samples=1, scout=False)


def test_flat_rows_with_their_channels_last(tmp_path):
    rows = np.repeat(np.eye(3)[np.arange(30) % 3][:, None], 81, 1).reshape(30, -1)
    np.savez(tmp_path / "a.npz", x=rows, y=np.arange(30) % 3)
    model = nn.Sequential(nn.Conv2d(3, 3, 1, bias=False), nn.AdaptiveAvgPool2d(1), nn.Flatten())
    model[0].weight.data = torch.eye(3)[..., None, None]
    flat = nnrare.audit_dataset(model, tmp_path / "a.npz", "gaussian:0.1", index=0, **QUICK)
    assert flat.header.doubts[0].endswith("pass --shape 9x9x3")
    shaped = nnrare.audit_dataset(model, load_data(tmp_path / "a.npz", shape="9x9x3"), "gaussian:0.1", index=0, **QUICK)
    assert (shaped.header.accuracy["share"], shaped.header.doubts) == (1, [])
    assert load_data(tmp_path / "a.npz", shape=(9, 9, 3), resize=4).input(1).mean((1, 2)).tolist() == [0, 1, 0]
    with pytest.raises(InputError, match="takes 64 values, and each input has 243"):
        load_data(tmp_path / "a.npz", shape="8x8")


@pytest.mark.parametrize("protocol", [2, 4, 5])
def test_a_pickled_cifar_batch(protocol, tmp_path):
    (folder := tmp_path / "cifar-10-batches-py").mkdir()
    (folder / "test_batch").write_bytes(pickle.dumps({b"data": PIXELS.reshape(6, -1), b"labels": LABELS}, protocol))
    with tarfile.open(archive := tmp_path / "cifar-10-python.tar.gz", "w:gz") as file:
        file.add(folder, folder.name)
    for source in (tmp_path, folder, folder / "test_batch", archive):
        assert_holds_the_sample(data := load_data(source))
        assert data.class_names[9] == "truck"


def test_a_batch_as_python_2_pickled_it(tmp_path):
    raw = PIXELS.tobytes()
    (tmp_path / "test").write_bytes(
        b"\x80\x02}(U\x04datacnumpy.core.multiarray\n_reconstruct\ncnumpy\nndarray\nK\x00\x85U\x01b\x87R"
        b"(K\x01K\x06M\x00\x0c\x86cnumpy\ndtype\nU\x02u1K\x00K\x01\x87R(K\x03U\x01|NNNJ\xff\xff\xff\xffJ\xff\xff\xff\xffK"
        b"\x00tb\x89T" + len(raw).to_bytes(4, "little") + raw + b"tbU\x0bfine_labels](K\tK\x01K\x00K\x03K\x03K\x07eu."
    )
    assert_holds_the_sample(data := load_data(tmp_path))
    assert data.class_names == CIFAR_100 == sorted(set(CIFAR_100))
    assert len(CIFAR_100) == 100


@pytest.mark.parametrize(("name", "labels"), [("test_batch.bin", [LABELS]), ("test.bin", [[0] * 6, LABELS])])
def test_a_binary_cifar_batch(name, labels, tmp_path):
    (tmp_path / name).write_bytes(records := np.uint8(np.column_stack([*labels, PIXELS.reshape(6, -1)])).tobytes())
    assert_holds_the_sample(load_data(tmp_path / name))
    (tmp_path / name).write_bytes(records[:-5])
    with pytest.raises(InputError, match="truncated or damaged"):
        load_data(tmp_path / name)


def test_a_pickles_code_never_runs(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    (tmp_path / "test_batch").write_bytes(pickle.dumps({b"data": Trap()}))
    with pytest.raises(InputError, match=r"mkdir\), which could run code"):
        load_data(tmp_path / "test_batch", trust=True)
    assert not (tmp_path / "ran").exists()


def save_parquet(path, columns, names=None):
    path.parent.mkdir(exist_ok=True)
    features = json.dumps({"info": {"features": {"label": {"names": names, "_type": "ClassLabel"}}}})
    parquet.write_table(
        pa.table(columns, metadata={"huggingface": features} if names else None), path, row_group_size=2
    )
    return path


def test_a_hugging_face_folder_gives_its_test_split(tmp_path):
    for name, rows in (
        ("train-00000-of-00001", [0]),
        ("test-00000-of-00002", [0, 1, 2]),
        ("test-00001-of-00002", [3, 4, 5]),
    ):
        columns = {"img": [encoded(PIXELS[n]) for n in rows], "label": [LABELS[n] for n in rows]}
        save_parquet(tmp_path / "data" / f"{name}.parquet", columns, list("abcdefghij"))
    with pytest.warns(NnrareWarning, match="using the split data/test"):
        assert_holds_the_sample(data := load_data(tmp_path))
    assert (data.class_names[9], load_data(tmp_path, resize=8).shape) == ("j", (3, 8, 8))


def test_parquet_with_withheld_labels_and_a_damaged_image(tmp_path):
    columns = {"image": [encoded(PIXELS[0]), {"bytes": b"junk", "path": None}], "label": [-1, -1]}
    data = load_data(save_parquet(tmp_path / "a.parquet", columns, ["x", "y"]))
    assert (data.labelled, data.class_names, data.input(0).shape) == (False, ["x", "y"], (3, 32, 32))
    with pytest.raises(InputError, match=r"row 1 of a\.parquet is truncated or damaged"):
        data.input(1)


def test_parquet_of_numbers_or_arrays(tmp_path, monkeypatch):
    columns = {"id": [7, 8], "age": [30, None], "mass": [0.1, 2.5], "note": ["a", "b"], "species": ["dog", "cat"]}
    data = load_data(path := save_parquet(tmp_path / "a.parquet", columns))
    assert (data.columns, data.exact(0).tolist(), data.label(0)) == (["age", "mass"], [30, 0.1], 1)
    with pytest.raises(InputError, match="missing or infinite"):
        data.input(1)
    assert load_data(path, label_column="mass", targets=True).truth(1).tolist() == [2.5]
    assert_holds_the_sample(load_data(save_parquet(path, {"pixel_values": PIXELS.tolist(), "label": LABELS})))
    with pytest.raises(InputError, match="differ in length"):
        load_data(save_parquet(path, {"x": [[1, 2, 3], [4]]}))
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="truncated or damaged"):
        load_data(path)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r'pyarrow, which is not installed; run pip install "\.\[parquet\]"'):
        load_data(path)


def test_torch_datasets(tmp_path):
    tensors = TensorDataset(torch.tensor(PIXELS), torch.tensor(LABELS))
    assert_holds_the_sample(load_data(tensors))
    assert_holds_the_sample(load_data(DataLoader(tensors)))
    folder = datasets.ImageFolder(folder_of(tmp_path, ["cat", "dog"]))
    data = load_data(folder, resize=(8, 8))
    assert torch.equal(data.input(1), load_data(tmp_path, resize="8x8").input(1))
    assert (data.label(1), data.class_names) == (1, ["cat", "dog"])
    results = nnrare.audit_dataset(answering(9, 10), tensors, "gaussian:0.1", index="0:2", **QUICK)
    assert ([row.wrong_without_noise for row in results], results.header.data["name"]) == (
        [False, True],
        "a TensorDataset of 6 inputs",
    )
    with pytest.raises(InputError, match="take the random steps out"):
        load_data(datasets.ImageFolder(tmp_path, transforms.RandomCrop(5)))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.txt", "cat\r\nsea lion\r\n747 jet\r\n\r\n"),
        ("a.txt", "cat, sea lion, 747 jet"),
        ("a.csv", "\ufeffid;name\n2;747 jet\n0;cat\n1;sea lion\n"),
        ("a.csv", 'Our classes,,\n"name","id","note"\n"cat",0.0,a\n"sea lion",1.0,b\n"747 jet",2.0,c\n,,\n'),
        ("a.csv", "cat\nsea lion\n747 jet\n"),
        ("a.txt", "{0: 'cat',\n 1: 'sea lion',\n 2: '747 jet'}"),
        ("a.txt", "n00000001 cat, true cat\nn00000002 sea lion\nn00000003 747 jet\n"),
        ("a.json", '["cat", "sea lion", "747 jet"]'),
        ("a.json", '{"sea lion": 1, "cat": 0, "747 jet": 2}'),
        ("a.json", '{"id2label": {"0": "cat", "2": "747 jet", "1": "sea lion"}}'),
        ("a.json", '{"0": ["n00000001", "cat"], "1": ["n00000002", "sea lion"], "2": ["n00000003", "747 jet"]}'),
    ],
)
def test_files_of_class_names(name, text, tmp_path):
    (tmp_path / name).write_text(text, encoding="utf-8")
    assert read_class_names(tmp_path / name).names == ("cat", "sea lion", "747 jet")


@pytest.mark.parametrize(
    ("text", "message"), [("cat\n\ndog\n", "class 1"), ("1 cat\n2 dog\n", "class 0"), ("cat\n", "fewer than two")]
)
def test_names_that_could_be_shifted_are_refused(text, message, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_class_names(tmp_path / "a.txt")


def test_named_labels_take_the_models_order(tmp_path):
    folder = folder_of(tmp_path, ["Automobile", "truck"])
    data = load_data(folder, class_names="CIFAR-10")
    assert [data.label(0), data.label(1)] == [1, 9]
    with pytest.raises(InputError, match="do not include Automobile"):
        load_data(folder, class_names=["car", "bus", "truck"])


@pytest.mark.parametrize(("classes", "labels", "name"), [(1000, [0, 243], "bull mastiff"), (2, [0, 1], "n02108422")])
def test_synset_folders_are_numbered_as_the_model_has_them(classes, labels, name, tmp_path):
    data = load_data(folder_of(tmp_path, ["n01440764", "n02108422"]), resize=(8, 8))
    results = nnrare.audit_dataset(answering(labels[1], classes), data, "gaussian:0.1", **QUICK)
    assert ([row.label for row in results], results.header.class_names[labels[1]]) == (labels, name)


def test_class_names_reach_every_output(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "names.txt").write_text("\n".join(f"=digit {number}" for number in range(10)))
    for command in ("audit --rtol 0.5 --csv a.csv --report a.html", "points --count 1", "tolerance --rtol 0.3"):
        assert main([*command.split(), "--class-names", "names.txt"]) == 0
        assert ("=digit 7" if "tol" in command else "=digit 3") in capfd.readouterr().out
    assert ("'=digit 3" in (tmp_path / "a.csv").read_text(), "=digit 3" in (tmp_path / "a.html").read_text()) == (
        True,
        True,
    )
    model, x = nnrare.load_model(), load_data().input(0)
    assert "fails as         cat" in str(
        nnrare.audit(model, x, "gaussian:0.1", class_names="cifar10", fails="class:cat", rtol=0.5)
    )
    header = nnrare.audit_dataset(model, load_data(), nnrare.Gaussian(0.1), index=0, **QUICK).header
    assert (header.model["name"], header.data["name"], header.noises) == (
        "the bundled 784-20-20-10 network",
        "the MNIST test set",
        ["gaussian:0.1"],
    )
