"""Without trust, no file runs code or leads outside its folder. The code here would only create an empty file."""

import io
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from onnx import TensorProto, helper, numpy_helper
from PIL import EpsImagePlugin

from nnrare import load_data, load_model
from nnrare.datasets.series import read_series
from tests.files import samples
from tests.files.samples import PICTURES, graph, refusal, written

pytestmark = pytest.mark.filterwarnings("ignore::nnrare.support.errors.NnrareWarning")

WEIGHTS = np.array([[1, 2, 3, 4]], np.float32)


class Canary:
    """Unpickling it creates the file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def with_pickles(archive, stored):
    def save(file):
        with zipfile.ZipFile(io.BytesIO(archive)) as source, zipfile.ZipFile(file, "w") as target:
            for name in source.namelist():
                target.writestr(name, stored if name.endswith((".pkl", ".pt")) else source.read(name))

    return written(save)


def test_no_container_is_unpickled_in_any_role(tmp_path):
    samples.surroundings(tmp_path)
    canary = Canary(tmp_path / "touched")
    objects, state = np.array([canary]), samples.network().state_dict() | {"extra": canary}
    containers = [
        pickle.dumps(canary, 2),
        written(lambda file: torch.save(state, file)),
        written(lambda file: torch.save(state, file, _use_new_zipfile_serialization=False)),
        written(lambda file: torch.save({"scores": objects}, file)),
        *(with_pickles(samples.contents()[name], pickle.dumps(canary, 2)) for name in ("script.pt", "model.pt2")),
        samples.npy(objects),
        written(lambda file: np.savez(file, x=objects, y=objects)),
    ]
    readers = [load_model, lambda path: load_model(f"{tmp_path}/net.py:build", weights=path), read_series]
    readers += [role.read for role in (samples.DATA, samples.LABEL_FILE, samples.MATRIX)]
    for stored in containers:
        for suffix in (".pt", ".pt2", ".npy", ".npz"):
            (path := tmp_path / f"x{suffix}").write_bytes(stored)
            for read in readers:
                refusal(read, path)
    assert not canary.path.exists()
    (path := tmp_path / "x.pt").write_bytes(containers[1])
    load_model(path, trust=True)
    assert canary.path.exists()


def test_text_under_a_checkpoints_name_is_not_said_to_need_trust(tmp_path):
    (tmp_path / "m.pt").write_text("class,length\n1,2.5\n")
    assert "--trust" not in refusal(load_model, tmp_path / "m.pt")


def test_the_callers_own_allowed_types_are_kept(tmp_path):
    torch.save(
        {"model": samples.network().state_dict(), "names": np.array(["a"]), "best": np.int8(1)}, tmp_path / "m.pt"
    )
    with torch.serialization.safe_globals([np.dtype]):
        before = set(torch.serialization.get_safe_globals())
        assert load_model(tmp_path / "m.pt")(torch.zeros(1, 4)).shape == (1, 3)
        assert set(torch.serialization.get_safe_globals()) == before


def test_postscript_never_reaches_its_interpreter(tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr(EpsImagePlugin, "Ghostscript", lambda *arguments, **options: calls.append(arguments))
    (tmp_path / "a.png").write_bytes(samples.image("eps"))
    assert "is a PostScript or PDF file" in refusal(load_data, tmp_path / "a.png")
    assert not calls


@pytest.fixture
def folders(tmp_path):
    """The folder that the user names, and one beside it with a similar name."""
    inside, outside = tmp_path / "given", tmp_path / "given-not"
    inside.mkdir()
    outside.mkdir()
    (outside / "w").write_bytes(WEIGHTS.tobytes())
    return inside, outside


def adding_weights(location, place="initializer"):
    """A model of x + w, with w in a side file that is named in this place."""
    weights = TensorProto(name="w", data_type=TensorProto.FLOAT, dims=[1, 4], data_location=TensorProto.EXTERNAL)
    weights.external_data.add(key="location", value=str(location))
    constant = "w = Constant<value = float[1] {0}>()"
    if place == "attribute":
        model = graph(f"{constant} y = Add(x, w)")
        model.graph.node[0].attribute[0].t.CopyFrom(weights)
    elif place == "function":
        function = f'<domain: "own", opset_import: ["": 17]> f (a) => (b) {{ {constant} b = Add(a, w) }}'
        model = graph("y = own.f(x)", functions=function)
        model.functions[0].node[0].attribute[0].t.CopyFrom(weights)
    elif place == "subgraph":
        then = "then_branch = t () => (float[1,4] a) { a = Add(x, w) }"
        model = graph(f"y = If<{then}, else_branch = e () => (float[1,4] b) {{ b = Abs(x) }}>(c)", c=True)
        model.graph.node[0].attribute[0].g.initializer.append(weights)
    elif place == "sparse":
        model, weights.dims[:] = graph("y = Add(x, w)"), [4]
        model.graph.sparse_initializer.append(
            helper.make_sparse_tensor(weights, numpy_helper.from_array(np.arange(4)), [1, 4])
        )
    else:
        model = graph("y = Add(x, w)")
        model.graph.initializer.append(weights)
    return model.SerializeToString()


def added(path, **options):
    return load_model(path, **options)(torch.zeros(1, 4)).tolist()


@pytest.mark.parametrize("place", ["initializer", "attribute", "function", "subgraph", "sparse"])
def test_onnx_weights_outside_the_models_folder_need_trust(folders, place, monkeypatch):
    inside, outside = folders
    (inside / "link").symlink_to(outside / "w")
    (inside / "through").symlink_to(outside)
    model = inside / "m.onnx"
    for location in (outside / "w", "../given-not/w", "link", "through/w"):
        model.write_bytes(adding_weights(location, place))
        assert "leads outside" in refusal(load_model, model)
    assert added(model, trust=True) == WEIGHTS.tolist()
    # Given a path, onnxruntime would look for it in the working folder.
    monkeypatch.chdir(outside)
    model.write_bytes(adding_weights("w", place))
    assert "which is missing" in refusal(load_model, model)


def test_a_download_caches_links_need_no_trust(folders):
    snapshot, blobs = folders
    (blobs / "m").write_bytes(adding_weights("m.onnx_data"))
    (snapshot / "m.onnx").symlink_to(blobs / "m")
    (snapshot / "m.onnx_data").symlink_to(blobs / "w")
    assert added(snapshot / "m.onnx") == WEIGHTS.tolist()


def test_a_node_that_loads_an_engine_needs_trust(tmp_path):
    model = graph('y = com.microsoft.EPContext<embed_mode=0, ep_cache_context="engine.bin">(x)')
    (tmp_path / "m.onnx").write_bytes(model.SerializeToString())
    assert "EPContext, which can run code" in refusal(load_model, tmp_path / "m.onnx")


@pytest.mark.parametrize("link", ["0/a.png", "1"])
def test_images_outside_the_folder_need_trust(folders, link):
    inside, outside = folders
    (outside / "a.png").write_bytes(samples.image("png"))
    (inside / link).parent.mkdir(exist_ok=True)
    (inside / link).symlink_to(outside / "a.png" if link.endswith("png") else outside)
    assert "pass --trust" in refusal(load_data, inside)
    for data in (load_data(inside, trust=True, rescale=False), load_data(inside / link, rescale=False)):
        assert data.input(0).tolist() == PICTURES[:1].tolist()


def test_links_within_the_folder_and_in_unused_splits_need_no_trust(folders):
    inside, outside = folders
    (inside / ".store").mkdir()
    (inside / ".store" / "blob").write_bytes(samples.image("png"))
    (inside / "val" / "3").mkdir(parents=True)
    (inside / "val" / "3" / "a.png").symlink_to("../../.store/blob")
    (inside / "train").symlink_to(outside)
    assert load_data(inside).label(0) == 3
    (inside / "val" / "3" / "again").symlink_to("..")
    assert "would repeat its images" in refusal(load_data, inside)


@pytest.mark.parametrize("linked", ["t10k-images-idx3-ubyte", "t10k-labels-idx1-ubyte"])
def test_idx_files_outside_the_folder_need_trust(folders, linked):
    inside, outside = folders
    (inside / "t10k-images-idx3-ubyte").write_bytes(samples.idx(PICTURES))
    (inside / "t10k-labels-idx1-ubyte").write_bytes(samples.idx(samples.LABELS))
    (inside / linked).symlink_to((inside / linked).rename(outside / linked))
    assert "pass --trust" in refusal(load_data, inside)
    assert load_data(inside, trust=True).label(0) == 2


def test_paths_in_a_table_are_only_names(folders):
    inside, outside = folders
    (outside / "a.png").write_bytes(samples.image("png"))
    (inside / "x.csv").write_text(f"path,a,label\n{outside}/a.png,0.5,../given-not/w\n")
    data = load_data(inside / "x.csv")
    assert (data.name(0), data.input(0).tolist(), data.class_names) == (f"{outside}/a.png", [0.5], ["../given-not/w"])
