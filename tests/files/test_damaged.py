"""Every format in every role: empty, cut short, garbled, a folder, and under another format's name."""

import os
import re

import numpy as np
import pytest
import torch

from nnrare import InputError, NnrareWarning, load_data
from nnrare.datasets.series import read_series
from tests.files import samples
from tests.files.samples import contents, refusal

pytestmark = pytest.mark.filterwarnings("ignore::nnrare.support.errors.NnrareWarning")

ROLES = {
    "MODEL": "model.safetensors model.pt legacy.pth last.ckpt whole.pt script.pt model.pt2 model.onnx",
    "CLASS": "model.py",
    "WEIGHTS": "model.safetensors last.ckpt",
    "DATA": "rows.npy rows.npz packed.npz t10k-images-idx3-ubyte t10k-images-idx3-ubyte.gz table.csv table.tsv "
    "table.csv.gz picture.png picture.jpeg picture.bmp picture.gif picture.tiff picture.webp picture.ppm",
    "LABEL_FILE": "labels.npy labels.txt",
    "BESIDE": "beside-labels-idx1-ubyte",
    "SERIES": "rows.npy series.npz table.csv",
    "MATRIX": "rows.npy matrix.txt",
}
USES = [(role, name) for role, names in ROLES.items() for name in names.split()]
# Plain text states no length, so some cuts leave a sound file. They have tests of their own.
PLAIN_TEXT = (".csv", ".tsv", ".txt", ".py")


class Use:
    """One file name in one role."""

    def __init__(self, role, path, capfd):
        self._printed = set()
        self.role, self.path, self._capfd = role, path, capfd

    def outcome(self, stored):
        """What the file gives, or None if it is refused as it should be."""
        self.path.write_bytes(stored)
        try:
            return self.role.read(self.path)
        except InputError as error:
            self._check(str(error))

    def refusal(self):
        return self._check(refusal(self.role.read, self.path))

    def _check(self, message):
        """Python and the command line must give the same one line, which names the file, a cause and a remedy."""
        assert re.fullmatch(rf".*{re.escape(self.path.name)}.*; .+", message)
        # The command is slower, so it runs once for each remedy.
        if (remedy := message.rpartition("; ")[2]) in self._printed:
            return message
        self._printed.add(remedy)
        assert self.role.run(self.path) == 2
        printed = self._capfd.readouterr()
        assert printed.out == ""
        errors = [line for line in printed.err.splitlines() if not line.startswith("nnrare: note: ")]
        assert errors == [f"nnrare: error: {message}"]
        return message


@pytest.fixture(params=USES, ids="-".join)
def use(request, tmp_path, capfd):
    role, name = request.param
    samples.surroundings(tmp_path)
    return Use(getattr(samples, role), tmp_path / name, capfd)


def test_an_empty_file_a_folder_a_pipe_and_rubbish(use):
    use.path.touch()
    assert "is empty" in use.refusal()
    use.path.write_bytes(b"version https://git-lfs.github.com/spec/v1\noid sha256:0\n")
    assert "git lfs pull" in use.refusal()
    for rubbish in (np.random.default_rng(1).bytes(300), bytes(300), b"<!DOCTYPE html>\n<html>404, 2024</html>\n"):
        assert use.outcome(rubbish) is None
    use.path.unlink()
    use.path.mkdir()
    assert any(cause in use.refusal() for cause in ("is a folder", "holds no images"))
    use.path.rmdir()
    if hasattr(os, "mkfifo"):
        os.mkfifo(use.path)
        assert "is a pipe" in use.refusal()


def test_a_truncated_file_is_never_read_as_less(use):
    whole = contents()[use.path.name]
    expected = use.outcome(whole)
    assert expected
    for kept in (1, 5, 11, len(whole) // 4, len(whole) // 2, len(whole) - 9, len(whole) - 1):
        outcome = use.outcome(whole[:kept])
        if use.path.name.startswith("picture"):
            # An image ends in a marker that holds no pixels.
            assert outcome in (None, expected)
        elif use.path.suffix not in PLAIN_TEXT:
            assert outcome is None


def test_another_formats_bytes_are_refused_or_read_as_what_they_are(use):
    for name, stored in contents().items():
        outcome = use.outcome(stored)
        if outcome is not None and name != use.path.name:
            assert _is_like(name, use.path.name)
            if use.role is not samples.BESIDE:
                (rightly_named := use.path.with_name(name)).write_bytes(stored)
                assert outcome == use.role.read(rightly_named)


def _is_like(first, second):
    """Whether the reader of the second kind of file also reads the first, which it tells by its contents."""
    families = [
        (".safetensors", ".pt", ".pth", ".ckpt", ".pt2", ".onnx"),
        (".png", ".jpeg", ".bmp", ".gif", ".tiff", ".webp", ".ppm"),
        (".csv", ".tsv", ".csv.gz", ".txt"),
        (".npy",),
        (".npz",),
    ]
    return "idx" in first or any(first.endswith(family) and second.endswith(family) for family in families)


@pytest.mark.parametrize(
    ("stored", "name", "kind"),
    [
        ("rows.npz", "x.npy", "a NumPy archive"),
        ("model.pt", "x.npz", "a PyTorch file"),
        ("picture.png", "x.csv", "an image"),
        ("rows.npy", "x.png", "a NumPy array"),
        ("rows.npy", "x.dump", "a NumPy array"),
    ],
)
def test_a_mislabelled_file_is_called_what_it_is(tmp_path, stored, name, kind):
    (tmp_path / name).write_bytes(contents()[stored])
    assert f"{name} is {kind}" in refusal(load_data, tmp_path / name)


@pytest.mark.parametrize("role", [samples.DATA, samples.SERIES, samples.MATRIX])
@pytest.mark.parametrize(
    ("stored", "cause"),
    [
        (b"0.5,1.5,2.5\n3.5,4.5,5.5\n6.5,7", "ends in the middle of line 3"),
        (b"0.5,1.5,2.5\n3.5,4.5,5.5\n6.5,7.5,", "ends in the middle of line 3"),
        (b'"0.5","1.5"\n"2.5","3', "a quote on line 2 "),
        (b'0.5,1.5\n2.5,"3.5\n4.5,5.5\n6.5,7.5\n', "a quote on line 2 "),
        ("0.5,1.5\n2.5,3.5\n".encode("utf-16")[:-3], "middle of a character"),
    ],
)
def test_text_that_shows_a_cut_is_refused(tmp_path, role, stored, cause):
    (tmp_path / "x.csv").write_bytes(stored)
    assert cause in refusal(role.read, tmp_path / "x.csv")


def test_a_footnote_or_a_finished_short_row_is_no_cut(tmp_path):
    for last in ("Source: the laboratory", "6.5,7.5\n"):
        (tmp_path / "x.csv").write_text(f"0.5,1.5,2.5\n3.5,4.5,5.5\n{last}")
        assert load_data(tmp_path / "x.csv").input(1).tolist() == [3.5, 4.5, 5.5]


def test_a_cut_label_file_does_not_fit_its_inputs(tmp_path):
    samples.surroundings(tmp_path)
    (tmp_path / "y.txt").write_bytes(contents()["labels.txt"][:-3])
    assert "5 labels for 6 inputs" in refusal(samples.LABEL_FILE.read, tmp_path / "y.txt")


def test_arrays_saved_one_after_another_are_announced(tmp_path):
    (tmp_path / "x.npy").write_bytes(samples.npy([1.5, 2.5]) + samples.npy([3.5]))
    with pytest.warns(NnrareWarning, match="only the first is read"):
        assert read_series(tmp_path / "x.npy").tolist() == [1.5, 2.5]


def test_a_flipped_bit_in_an_archive_is_noticed(tmp_path):
    stored = bytearray(contents()["rows.npz"])
    stored[stored.index(samples.ROWS.tobytes())] ^= 1
    (tmp_path / "x.npz").write_bytes(stored)
    assert "damaged" in refusal(load_data, tmp_path / "x.npz")


def test_a_name_in_a_graph_that_is_not_text(tmp_path):
    (tmp_path / "m.onnx").write_bytes(contents()["model.onnx"].replace(b"\x01y", b"\x01\xff"))
    assert "damaged" in refusal(samples.MODEL.read, tmp_path / "m.onnx")


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_weights_that_are_not_finite(tmp_path, value):
    model = samples.network()
    model[0].weight[1, 2] = value
    torch.save(model.state_dict(), tmp_path / "m.pt")
    assert "NaN or infinity" in refusal(samples.MODEL.read, tmp_path / "m.pt")


def test_a_damaged_image_in_a_folder_fails_alone(tmp_path):
    whole = contents()["picture.png"]
    for number, stored in enumerate([b"", whole[:60], contents()["rows.npy"], whole]):
        (tmp_path / f"{number}.png").write_bytes(stored)
    data = load_data(tmp_path, rescale=False)
    for index, cause in enumerate(["0.png is empty", "1.png is truncated", "2.png is a NumPy array"]):
        assert cause in refusal(data.input, index)
    assert data.input(3).tolist() == samples.PICTURES[:1].tolist()


@pytest.mark.parametrize("labels", [np.ones(6, complex), np.zeros(6, "i4,i4"), np.zeros((6, 0)), np.zeros(6, "M8[s]")])
def test_labels_that_are_neither_numbers_nor_names(tmp_path, labels):
    np.savez(tmp_path / "x.npz", x=samples.ROWS, y=labels)
    assert "give numbers or names" in refusal(load_data, tmp_path / "x.npz")
