"""Small files that declare or unpack to far too much are refused before it is allocated. Large honest ones work."""

import gzip
import json
import tracemalloc
import zipfile
import zlib
from contextlib import contextmanager, nullcontext
from dataclasses import replace

import numpy as np
import pytest
import torch
from onnx import TensorProto, helper, numpy_helper

from nnrare import load_data, load_model
from nnrare.datasets.series import read_series
from nnrare.problems.loading import load_problem
from nnrare.support import limits
from tests.files import samples
from tests.files.samples import graph, idx_header, refusal, written

pytestmark = pytest.mark.filterwarnings("ignore::nnrare.support.errors.NnrareWarning")

HUGE = 10**12


@pytest.fixture
def lower(monkeypatch):
    """Lowers a limit that only a file too large for a test would pass."""
    return lambda name, most: monkeypatch.setattr(limits, name, replace(getattr(limits, name), most=most))


@contextmanager
def allocating_under(most):
    """Counts what Python and NumPy allocate."""
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < most
    finally:
        tracemalloc.stop()


def npy_header(shape, descr="|u1"):
    header = {"descr": descr, "fortran_order": False, "shape": shape}
    return written(lambda file: np.lib.format.write_array_header_1_0(file, header))


def zipped(members, compression=zipfile.ZIP_DEFLATED, claimed=0):
    """`claimed` is added to the size that the archive states for each member."""

    def save(file):
        with zipfile.ZipFile(file, "w", compression) as archive:
            for name, stored in members.items():
                archive.writestr(name, stored)
                archive.getinfo(name).file_size += claimed

    return written(save)


def png_of_size(side):
    stored = samples.image("png")
    header = b"IHDR" + side.to_bytes(4) * 2 + stored[24:29]
    return stored[:12] + header + zlib.crc32(header).to_bytes(4) + stored[33:]


def hollow(path, header, size):
    """A file of zeros that takes no room on the disk."""
    with path.open("wb") as file:
        file.write(header)
        file.truncate(len(header) + size)
    return path


DECLARED = {
    "short.npy": (npy_header((10**6, 10**6)), "its header promises 1,000,000,000,000"),
    "short.npz": (zipped({"x.npy": npy_header((10**6, 10**6))}), "its header promises 1,000,000,000,000"),
    "bomb.npz": (zipped({"x.npy": npy_header((10**6, 10**6))}, claimed=HUGE), "takes 1,000,000,000,000 bytes, and"),
    "wide.npz": (zipped({"x.npy": npy_header((1, 10**9))}, claimed=10**9), "has 1,000,000,000 values, and"),
    "bzip2.npz": (zipped({"x.npy": samples.npy([1.5])}, zipfile.ZIP_BZIP2), "not compressed as NumPy does it"),
    "short.idx": (idx_header(10**6, 1000, 1000), "its header promises 1,000,000,000,000"),
    "short.idx.gz": (gzip.compress(idx_header(1000, 1000, 1000)), "its header promises 1,000,000,000"),
    "bomb.idx.gz": (gzip.compress(idx_header(10**6, 1000, 1000)), "unpacks to 1,000,000,000,000 bytes"),
    "endless.idx.gz": (gzip.compress(idx_header(1, 8, 8)) + gzip.compress(bytes(10**6)) * 999, "more bytes than"),
    "many.idx": (idx_header(4 * 10**9, 1), "4,000,000,000 inputs, and"),
    "large.png": (png_of_size(10_000), "100,000,000 values, and"),
    "bomb.png": (png_of_size(100_000), "more values than the limit"),
    "zeros.csv.gz": (gzip.compress(bytes(10**6)) * 999, "not a text file"),
    "line.csv.gz": (gzip.compress(b"1," * 10**6) * 999, "a line of"),
    "ragged.csv": (",".join(f"c{n}" for n in range(20_000)).encode() + b"\n1,2" * 10**5, "cells, and"),
    "label.csv": (b"a,label\n0.5,1e30\n", "classes, and"),
}


@pytest.mark.parametrize("name", DECLARED)
def test_data_that_declares_too_much(tmp_path, name):
    stored, cause = DECLARED[name]
    (tmp_path / name).write_bytes(stored)
    with allocating_under(20e6):
        assert cause in refusal(load_data, tmp_path / name)


def test_files_that_are_too_large(tmp_path):
    for read, name, header, size, cause in [
        (load_data, "x.npy", npy_header((2, 10**8)), 2 * 10**8, "100,000,000 values"),
        (load_data, "x.csv", b"1,2\n", 5 * 10**9, "bytes, and the limit"),
        (read_series, "x.npy", npy_header((2 * 10**9,)), 2 * 10**9, "16,000,000,000 bytes"),
        (load_model, "m.pt", b"", 40 * 10**9, "40,000,000,000 bytes"),
        (load_model, "m.onnx", b"", 3 * 10**9, "3,000,000,000 bytes"),
        (samples.MATRIX.read, "x.npy", npy_header((1, 10**6)), 10**6, "1,000,000 rows or columns"),
    ]:
        with allocating_under(20e6) if read is not load_model else nullcontext():
            assert cause in refusal(read, hollow(tmp_path / name, header, size))
        (tmp_path / name).unlink()


def test_counts(tmp_path, lower):
    for number in range(4):
        (tmp_path / f"{number}.png").write_bytes(samples.image("png"))
    (table := tmp_path / "x.csv.gz").write_bytes(gzip.compress(b"0.5,1.5\n" * 4))
    for limit, read, path, unit in [
        ("FOLDER_ENTRIES", load_data, tmp_path, "files and folders"),
        ("MATRIX_SIDE", samples.MATRIX.read, table, "rows or columns"),
        ("LINES", read_series, table, "lines"),
        ("TEXT_BYTES", load_data, table, "bytes"),
    ]:
        lower(limit, 3)
        assert f"{unit}, and the limit is 3;" in refusal(read, path)


@pytest.mark.parametrize("spec", ["box:dim=1e9", "box:dim=1e9,correlation=0.5", "walk:steps=1e9", "queue:queues=1e9"])
def test_named_problems_of_a_huge_size(spec):
    with allocating_under(20e6), pytest.raises(ValueError, match="must be a whole number from 1 to"):
        load_problem(spec)


@pytest.mark.parametrize(
    ("name", "header"),
    [("x.npy", npy_header((50_000, 3, 224, 224))), ("x.idx", idx_header(50_000, 3, 224, 224))],
    ids=["npy", "idx"],
)
def test_imagenets_validation_set_is_mapped_and_not_read(tmp_path, name, header):
    hollow(tmp_path / name, header, 50_000 * 3 * 224 * 224)
    with allocating_under(20e6):
        assert load_data(tmp_path / name).input(49_999).shape == (3, 224, 224)
    (tmp_path / name).unlink()


def test_a_table_takes_less_memory_than_its_text(tmp_path):
    values = np.random.default_rng(0).normal(size=(800, 30))
    np.savetxt(tmp_path / "x.csv", values, "%.300f", ",")
    with allocating_under((tmp_path / "x.csv").stat().st_size):
        data = load_data(tmp_path / "x.csv")
    np.testing.assert_allclose(data.input(799), values[-1], rtol=1e-6)


def test_very_long_rows_under_a_title_with_another_separator(tmp_path):
    (tmp_path / "x.csv").write_text("Scans; flattened\n" + (",".join([f"{0.1:.200f}"] * 900) + "\n") * 2)
    assert load_data(tmp_path / "x.csv").shape == (900,)


def test_weights_that_declare_too_much(tmp_path):
    header = json.dumps({"weight": {"dtype": "F32", "shape": [10**6, 10**6], "data_offsets": [0, 4 * HUGE]}}).encode()
    sparse = torch.sparse_coo_tensor([[0], [0]], [1.0], (10**6, 10**6), check_invariants=True)
    for stored, cause in [
        (len(header).to_bytes(8, "little") + header, "truncated"),
        (zipped({"m/data.pkl": b"\x80\x02", "m/data/0": b""}, claimed=HUGE), "unpacking adds"),
        ({"weight": torch.ones(1).expand(10**6, 10**6)}, "repeated values add"),
        ({"weight": sparse}, "sparse"),
        ({"weight": torch.empty(10**6, 10**6, device="meta")}, "shapes without values"),
        ({"weight": torch.empty(0, HUGE)}, "neither a linear layer"),
        ({f"{number}.weight": torch.ones(1, 1) for number in range(501)}, "501 layers"),
    ]:
        (tmp_path / "m.pt").write_bytes(stored) if isinstance(stored, bytes) else torch.save(stored, tmp_path / "m.pt")
        assert cause in refusal(load_model, tmp_path / "m.pt")


def test_the_search_for_an_order_of_layers_ends(tmp_path):
    state = {f"{name}.weight": torch.ones(4, 4) for name in "abcdefghijklmnop"} | {"odd.weight": torch.ones(2, 3)}
    torch.save(state, tmp_path / "m.pt")
    assert "show their order" in refusal(load_model, tmp_path / "m.pt")


def test_a_checkpoint_that_holds_itself(tmp_path):
    (loop := []).append(loop)
    torch.save({"model": samples.network().state_dict(), "history": loop}, tmp_path / "m.pt")
    assert load_model(tmp_path / "m.pt")(torch.zeros(1, 4)).tolist() == [samples.ROWS[3, :3].tolist()]


def saved(tmp_path, model):
    (tmp_path / "m.onnx").write_bytes(model.SerializeToString())
    return tmp_path / "m.onnx"


@pytest.mark.parametrize(
    ("body", "constants"),
    [
        ("z = ConstantOfShape(s)", {"s": [HUGE]}),
        ("z = Expand(x, s)", {"s": [HUGE, 4]}),
        ("z = Tile(x, s)", {"s": [HUGE, 1]}),
        ("z = Pad(x, s)", {"s": [0, 0, 0, HUGE]}),
        ("z = Range(a, b, a)", {"a": np.float32(1), "b": np.float32(HUGE)}),
        ("c = Expand(a, s) t = Transpose(c) z = Add(c, t)", {"a": np.float32(1), "s": [10**6, 1]}),
        ("e = Exp(x) m = Mul(e, a) c = Cast<to=7>(m) s = Squeeze(c) z = ConstantOfShape(s)", {"a": np.float32(1e3)}),
    ],
)
def test_a_graph_that_computes_a_huge_tensor(tmp_path, body, constants, capfd):
    model = graph(f"{body} r = ReduceSum<keepdims=0>(z) y = Add(x, r)", **constants)
    assert "bytes; check its shapes" in refusal(load_model, saved(tmp_path, model))
    assert capfd.readouterr() == ("", "")


def test_a_graph_that_declares_too_much(tmp_path, lower):
    dense, sparse = graph("y = Abs(x)"), graph("y = Abs(x)")
    dense.graph.initializer.add(name="w", data_type=TensorProto.FLOAT, dims=[HUGE])
    parts = numpy_helper.from_array(np.ones(1, "f4"), "w"), numpy_helper.from_array(np.zeros(1, "i8"))
    sparse.graph.sparse_initializer.append(helper.make_sparse_tensor(*parts, [HUGE]))
    doubling = '<domain: "own", opset_import: ["": 17, "own": 1]> f{} (a) => (c) {{ b = {call}(a) c = {call}(b) }}'
    functions = " ".join(doubling.format(n, call=f"own.f{n - 1}" if n else "Abs") for n in range(40))
    lower("MODEL_GROWTH", 10**6)
    constants = " ".join(f"c{n} = ConstantOfShape(s)" for n in range(3)) + " z = Sum(c0, c1, c2) r = ReduceSum(z)"
    for model, cause in [
        (dense, "declares take 4,000,000,000,000 bytes"),
        (sparse, "declares take 4,000,000,000,0"),
        (graph("y = Abs(x)", "1,100000,100000"), "10,000,000,000 values"),
        (graph("y = Abs(x)", f"{HUGE},4"), "one batch of"),
        (graph("y = own.f39(x)", functions=functions), "1,099,511,627,776 nodes"),
        (graph("y = own.f0(x)", functions=doubling.format(0, call="own.f0")), "call themselves"),
        (graph(f"{constants} y = Add(x, r)", s=[10**5]), "computed constants add"),
    ]:
        assert cause in refusal(load_model, saved(tmp_path, model))


def test_a_loop_that_never_ends(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ONNX_PASS_SECONDS", 0.05)
    body = "b (int64 i, bool c, float[1,4] v) => (bool d, float[1,4] w) { d = Identity(c) w = Neg(v) }"
    model = graph(f"y = Loop<body = {body}>(n, go, x)", n=2**62, go=True)
    assert "the limit of 0.05 seconds" in refusal(load_model, saved(tmp_path, model))
