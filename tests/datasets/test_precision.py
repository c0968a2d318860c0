import numpy as np
import pytest
import torch

from nnrare.datasets import load_data
from nnrare.datasets.series import read_series
from nnrare.support.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::nnrare.support.errors.NnrareWarning")

PIXELS = np.arange(0, 256, 4, dtype=np.uint8).reshape(8, 8)


@pytest.mark.parametrize(
    ("stored", "dtype"),
    [
        (np.array([[1, 2], [139.691712, 0.1]]), torch.float64),
        (np.array([[1, 2], [2**24 + 1, 0]], np.uint32), torch.float64),
        (np.array([[1, 2], [-(2**24) - 1, 0]]), torch.float64),
        (np.array([[1, 2], [2**24, 0]]), torch.float32),
        (np.array([[1, 2], [0.1, 0]], np.float32), torch.float32),
    ],
)
@pytest.mark.parametrize("name", ["x.npy", "x.csv"])
def test_exact_keeps_every_digit_in_one_type(tmp_path, stored, dtype, name):
    np.save(tmp_path / "x.npy", stored)
    np.savetxt(tmp_path / "x.csv", stored, delimiter=",")
    data = load_data(tmp_path / name, **({"label_column": "none"} if name == "x.csv" else {}))
    for index, row in enumerate(stored):
        assert (data.exact(index).dtype, data.exact(index).tolist()) == (dtype, row.tolist())
        assert data.input(index).dtype == torch.float32
        assert torch.equal(data.input(index), data.exact(index).float())


def test_decimal_commas_and_values_beyond_float32(tmp_path):
    (tmp_path / "x.csv").write_text("a;b\n139,691712;1e99\n0,1;0,2\n")
    data = load_data(tmp_path / "x.csv")
    assert data.exact(0).tolist() == [139.691712, 1e99]
    assert read_series(tmp_path / "x.csv", "a").tolist() == [139.691712, 0.1]
    with pytest.raises(InputError, match="too large for float32"):
        data.input(0)


def test_exact_is_rescaled_too(tmp_path):
    np.save(tmp_path / "x.npy", PIXELS[None].astype(float))
    assert load_data(tmp_path / "x.npy").exact(0).tolist() == (PIXELS / 255).tolist()
    assert torch.equal(load_data().exact(0), load_data().input(0))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("x.csv", "5ac93bdf5b563b43"),
        ("x.pgm", "4cb495b8c993a5f9"),
        ("deep.pgm", "c8c40add66d6a48e"),
        ("x.npy", "c1f261f7e5d0acc8"),
    ],
)
def test_fingerprints_stay_as_result_files_have_them(tmp_path, name, expected):
    (tmp_path / "x.csv").write_text("a,b,label\n0.1,139.691712,1\n,2,0\n")
    (tmp_path / "x.pgm").write_bytes(b"P5 8 8 255\n" + PIXELS.tobytes())
    (tmp_path / "deep.pgm").write_bytes(b"P5 8 8 65535\n" + (PIXELS.astype(int) * 257).astype(">u2").tobytes())
    np.save(tmp_path / "x.npy", PIXELS / 7)
    assert load_data(tmp_path / name).fingerprint().startswith(expected)
