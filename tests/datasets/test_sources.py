import gzip
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
import torchvision
from PIL import Image

from nnrare.datasets import load_data
from nnrare.support.errors import InputError, NnrareWarning

pytestmark = pytest.mark.filterwarnings("ignore::nnrare.support.errors.NnrareWarning")

RNG = np.random.default_rng(0)
GREY = RNG.integers(0, 256, (3, 8, 10), dtype=np.uint8)
COLOUR = RNG.integers(0, 256, (3, 8, 10, 3), dtype=np.uint8)
LABELS = np.array([7, 0, 3], dtype=np.uint8)


def idx(array):
    return bytes([0, 0, 8, array.ndim]) + b"".join(size.to_bytes(4) for size in array.shape) + array.tobytes()


def write_split(folder, split, images, labels, suffix=""):
    folder.mkdir(parents=True, exist_ok=True)
    for name, array in (("images-idx3", images), ("labels-idx1", labels)):
        (folder / f"{split}-{name}-ubyte{suffix}").write_bytes(gzip.compress(idx(array)) if suffix else idx(array))


def save_image(path, array):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(array).save(path)


def inputs(data):
    return np.stack([data.input(i) for i in range(len(data))])


def labels(data):
    return [data.label(i) for i in range(len(data))]


@pytest.fixture
def downloads(tmp_path, monkeypatch):
    """Stands in for torchvision's download, which fails unless `online` is set."""

    class Download:
        calls, online = 0, False

        def __init__(self, root, train, download):
            Download.calls += 1
            print("Downloading")
            if not Download.online:
                raise RuntimeError("Error downloading")
            write_split(Path(root, "MNIST", "raw"), "t10k", np.full((1001, 28, 28), 51, "u1"), np.full(1001, 4, "u1"))

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(torchvision.datasets, "MNIST", Download)
    return Download


def test_the_bundled_sample_needs_no_download(downloads):
    with warnings.catch_warnings(action="error"):
        data = pickle.loads(pickle.dumps(load_data()))
    assert (len(data), data.shape, data.labelled) == (10_000, (1, 28, 28), True)
    assert [data.label(i) for i in range(5)] == [7, 2, 1, 0, 4]
    assert (data.input(0).dtype, data.input(999).max()) == (torch.float32, 1)
    assert load_data(rescale=False).input(0).sum() == 18454
    assert data.fingerprint() != load_data(rescale=False).fingerprint()
    assert downloads.calls == 0


def test_the_rest_is_fetched_once(downloads, capsys):
    downloads.online = True
    for data in (load_data(), load_data()):
        assert (data.label(1000), float(data.input(1000).mean())) == (4, pytest.approx(0.2))
    assert (downloads.calls, capsys.readouterr().out) == (1, "")


def test_offline_the_rest_fails_clearly_after_one_try(downloads):
    data = load_data()
    for index in (1000, 1001):
        with pytest.raises(InputError, match="pass a folder of MNIST's IDX files with --data"):
            data.input(index)
    assert downloads.calls == 1


def test_the_sample_is_the_start_of_the_test_set(shared):
    sample, whole = load_data(), load_data(shared / "mnist")
    assert len(whole) == 10_000
    assert all(torch.equal(sample.input(i), whole.input(i)) and sample.label(i) == whole.label(i) for i in range(1000))


@pytest.mark.parametrize("index", [-1, 10_000])
def test_an_index_out_of_range(index):
    with pytest.raises(InputError, match="from 0 to 9999"):
        load_data().label(index)


@pytest.mark.parametrize(("inside", "suffix"), [("", ""), ("", ".gz"), ("raw", ""), ("MNIST/raw", ".gz")])
def test_an_idx_folder_gives_its_test_split(tmp_path, inside, suffix):
    write_split(tmp_path / inside, "train", GREY[:2], LABELS[:2], suffix)
    write_split(tmp_path / inside, "t10k", GREY, LABELS, suffix)
    with pytest.warns(NnrareWarning, match="rescaled from 0..255"):
        data = load_data(tmp_path)
    np.testing.assert_allclose(inputs(data), GREY[:, None] / 255, rtol=1e-6)
    assert labels(data) == [7, 0, 3]
    assert labels(load_data(tmp_path / inside / f"train-images-idx3-ubyte{suffix}")) == [7, 0]


def test_two_idx_data_sets_in_one_folder_are_not_chosen_between(tmp_path):
    for name in ("MNIST", "FashionMNIST"):
        write_split(tmp_path / name / "raw", "t10k", GREY, LABELS)
    with pytest.raises(InputError, match="no single test split"):
        load_data(tmp_path)


@pytest.mark.parametrize("suffix", ["", ".gz"])
@pytest.mark.parametrize("kept", [3, 10, -5])
def test_a_truncated_idx_file(tmp_path, suffix, kept):
    write_split(tmp_path, "t10k", GREY, LABELS, suffix)
    file = tmp_path / f"t10k-images-idx3-ubyte{suffix}"
    file.write_bytes(file.read_bytes()[:kept])
    with pytest.raises(InputError, match="download or copy it again"):
        load_data(tmp_path)


@pytest.mark.parametrize(
    ("array", "rescaled"),
    [
        (GREY, True),
        (GREY.astype(float), True),
        (COLOUR * 0.99, True),
        (np.tile(np.arange(0, 256, 4), (2, 1)), True),
        (GREY / 255, False),
        (GREY // 255, False),
        (GREY - 128.0, False),
        (GREY.reshape(3, -1)[:, :30], False),
        (RNG.integers(0, 17, (3, 64)), False),
        (RNG.uniform(0, 250, (3, 100)), False),
        (RNG.integers(0, 5000, (3, 784)), False),
        (np.zeros((1, 16)), False),
    ],
)
def test_only_images_in_0_to_255_are_rescaled(tmp_path, array, rescaled):
    np.save(tmp_path / "x.npy", array)
    with warnings.catch_warnings(record=True, action="always") as caught:
        data = load_data(tmp_path / "x.npy")
    assert len(caught) == data.rescaled == rescaled
    np.testing.assert_allclose(inputs(data), array / (255 if rescaled else 1), rtol=1e-6)
    np.testing.assert_allclose(inputs(load_data(tmp_path / "x.npy", rescale=False)), array, rtol=1e-6)


def test_a_vector_is_one_input_and_a_nan_row_fails_alone(tmp_path):
    np.save(tmp_path / "one.npy", np.arange(3, dtype=">f8"))
    assert inputs(load_data(tmp_path / "one.npy")).tolist() == [[0, 1, 2]]
    np.save(tmp_path / "x.npy", [[np.nan, 1], [2, 3]])
    data = load_data(tmp_path / "x.npy")
    with pytest.raises(InputError, match="input 0 has missing"):
        data.input(0)
    assert data.input(1).tolist() == [2, 3]


@pytest.mark.parametrize(
    "arrays",
    [
        {"x_train": GREY[:1], "y_train": LABELS[:1], "x_test": GREY, "y_test": LABELS},
        {"test_images": GREY, "test_labels": LABELS[:, None], "val_images": GREY[:1]},
        {"X": GREY, "y": np.eye(10)[LABELS]},
        {"arr_0": LABELS, "arr_1": GREY},
        {"data": GREY, "digits": LABELS},
    ],
)
def test_npz_archives(tmp_path, arrays):
    np.savez_compressed(tmp_path / "d.npz", **arrays)
    data = load_data(tmp_path / "d.npz", rescale=False)
    assert (inputs(data).tolist(), labels(data)) == (GREY.tolist(), [7, 0, 3])


@pytest.mark.parametrize(
    ("name", "contents", "expected"),
    [
        ("y.txt", b"7\n0\n3\n", [7, 0, 3]),
        ("y.txt", b"0\n1\n2\n", [0, 1, 2]),
        ("y.csv", b"7,0,3", [7, 0, 3]),
        ("y.csv", b"ImageId;Label\r\n1;7\r\n2;0\r\n3;3\r\n", [7, 0, 3]),
        ("y.txt", b"sea lion\ncat\ncat\n", [1, 0, 0]),
        ("y.txt", b"class\ndog\ncat\ncat\n", [1, 0, 0]),
        ("y.txt", b"-1\n1\n-1\n", [0, 1, 0]),
        ("y", idx(LABELS), [7, 0, 3]),
    ],
)
def test_labels_from_a_file(tmp_path, name, contents, expected):
    np.save(tmp_path / "x.npy", GREY)
    (tmp_path / name).write_bytes(contents)
    assert labels(load_data(tmp_path / "x.npy", labels=tmp_path / name)) == expected


def test_a_missing_class_name_is_not_a_class(tmp_path):
    np.save(tmp_path / "x.npy", GREY)
    (tmp_path / "y.csv").write_text("id,label\n1,cat\n2,\n3,dog\n")
    with pytest.raises(InputError, match=r"line 3 of .* has no label"):
        load_data(tmp_path / "x.npy", labels=tmp_path / "y.csv")


def test_the_fingerprint_follows_content_and_labels_but_not_the_path(tmp_path):
    for name, array in {"a": GREY, "b": GREY, "c": GREY[::-1], "y": LABELS}.items():
        np.save(tmp_path / f"{name}.npy", array)
    a, b, c = (load_data(tmp_path / f"{name}.npy").fingerprint() for name in "abc")
    assert a == b
    assert len({a, c, load_data(tmp_path / "a.npy", labels=tmp_path / "y.npy").fingerprint()}) == 3


@pytest.mark.parametrize(
    ("array", "expected"),
    [
        (GREY[0], GREY[:1]),
        (GREY[0].astype(np.uint16) * 257, GREY[:1]),
        (COLOUR[0], COLOUR[0].transpose(2, 0, 1)),
        (np.dstack([COLOUR[0], GREY[0]]), COLOUR[0].transpose(2, 0, 1)),
    ],
)
def test_an_image_has_its_channels_first(tmp_path, array, expected):
    save_image(tmp_path / "a.PNG", array)
    data = load_data(tmp_path / "a.PNG")
    np.testing.assert_allclose(data.input(0), expected / 255, rtol=1e-6)
    assert (data.name(0), data.labelled) == ("a.PNG", False)


def test_named_class_folders_in_a_test_split(tmp_path):
    for name, image in {"test/dog/10.png": GREY[0], "test/dog/9.png": COLOUR[0], "test/ant/1.png": COLOUR[1]}.items():
        save_image(tmp_path / name, image)
    save_image(tmp_path / "train/ant/1.png", GREY[0])
    save_image(tmp_path / "test/.ipynb_checkpoints/1.png", GREY[0])
    (tmp_path / "test/cat").mkdir()
    data = load_data(tmp_path, rescale=False)
    assert [data.name(i) for i in range(3)] == ["ant/1.png", "dog/9.png", "dog/10.png"]
    assert (labels(data), data.class_names) == ([0, 2, 2], ["ant", "cat", "dog"])
    assert data.input(2).tolist() == [GREY[0].tolist()] * 3


def test_numeric_folders_are_their_own_labels(tmp_path):
    for name in ("10", "2", "7"):
        save_image(tmp_path / name / "a.png", GREY[0])
    with pytest.warns(NnrareWarning, match="10 before 2"):
        assert labels(load_data(tmp_path, rescale=False)) == [2, 7, 10]


def test_a_bad_image_fails_alone(tmp_path):
    (tmp_path / "0.png").write_bytes(b"not an image")
    for number, image in enumerate([GREY[0, :4], GREY[1], GREY[2]], start=1):
        save_image(tmp_path / f"{number}.png", image)
    data = load_data(tmp_path, rescale=False)
    for index, message in enumerate(
        [r"0\.png is .*damaged", r"1\.png is 10x4 pixels, but most of the images are 10x8"]
    ):
        with pytest.raises(InputError, match=message):
            data.input(index)
    assert data.input(3).tolist() == GREY[2:].tolist()


@pytest.mark.parametrize("name", ["x.npy", "x.npz", "x.png", "x.csv", "x.xlsx", "t10k-images-idx3-ubyte.gz"])
@pytest.mark.parametrize("contents", [None, b"", b"\x93NUMPY\x01\x00", b"<html>Not found</html>"])
def test_bad_files_give_one_line_that_names_them(tmp_path, name, contents):
    if contents is not None:
        (tmp_path / name).write_bytes(contents)
    with pytest.raises(InputError, match=name) as caught:
        load_data(tmp_path / name)
    assert "\n" not in str(caught.value)


def test_unusable_arrays_and_options_are_refused(tmp_path):
    np.save(tmp_path / "x.npy", GREY)
    np.save(tmp_path / "short.npy", LABELS[:2])
    np.save(tmp_path / "objects.npy", np.array([{}]))
    np.save(tmp_path / "none.npy", np.zeros((0, 4)))
    np.savez(tmp_path / "many.npz", a=GREY, b=GREY, c=GREY)
    for source, options, message in [
        (tmp_path / "x.npy", {"labels": tmp_path / "short.npy"}, "2 labels for 3 inputs"),
        (tmp_path / "x.npy", {"label_column": "first"}, "applies to CSV files"),
        (None, {"labels": tmp_path / "short.npy"}, "pass it with --data"),
        (tmp_path / "objects.npy", {}, "Python objects"),
        (tmp_path / "none.npy", {}, "holds no inputs"),
        (tmp_path / "many.npz", {}, r"not clear which arrays .*\(a, b, c\)"),
        (tmp_path, {}, "no images and no IDX, CIFAR or Parquet files"),
    ]:
        with pytest.raises(InputError, match=message):
            load_data(source, **options)
