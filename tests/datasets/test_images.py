"""No page, file or channel of an image is dropped in silence, and pixels of any depth come out in 0..1."""

import pickle
import struct
import warnings
import zlib

import numpy as np
import pytest
import torch
from PIL import Image, TiffImagePlugin

from nnrare.datasets import load_data
from nnrare.datasets.images import files as images
from nnrare.support.errors import InputError

GREY = np.random.default_rng(0).integers(0, 256, (10, 8, 12), dtype=np.uint8)
COLOUR = np.random.default_rng(1).integers(0, 256, (8, 12, 3), dtype=np.uint8)
RAMP = np.linspace(0, 1, 96).reshape(8, 12)


def load(path, **options):
    """The data set, all its inputs, and all the notices but that of the rescaling."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        data = load_data(path, **options)
        inputs = np.stack([data.input(index) for index in range(len(data))])
    return data, inputs, "\n".join(text for each in caught if "are rescaled" not in (text := str(each.message)))


def save(path, *arrays, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    first, *rest = map(Image.fromarray, arrays)
    first.save(path, **options, **({"save_all": True, "append_images": rest} if rest else {}))
    return path


def png_16_bit(path, values):
    """Pillow cannot write these. `values` is [height, width, channels]."""
    height, width, channels = values.shape
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", width, height, 16, {2: 4, 3: 2, 4: 6}[channels], 0, 0, 0),
        b"IDAT": zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in values)),
        b"IEND": b"",
    }
    parts = (len(body).to_bytes(4) + name + body + zlib.crc32(name + body).to_bytes(4) for name, body in chunks.items())
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(parts))
    return path


def tiff(path, values, *, deflated=False, more=()):
    """A TIFF of any type of value. `values` is [height, width, channels]."""
    height, width, channels = values.shape
    body = zlib.compress(values.tobytes()) if deflated else values.tobytes()
    tags = {256: width, 257: height, 258: 8 * values.itemsize, 259: 8 if deflated else 1, 262: 1 + (channels > 2)}
    tags |= {273: 8, 277: channels, 279: len(body), 339: " uif".index(values.dtype.kind), **dict(more)}
    entries = b"".join(struct.pack("<HHII", tag, 3, 1, value) for tag, value in sorted(tags.items()))
    path.write_bytes(b"II*\0" + struct.pack("<I", 8 + len(body)) + body + bytes([len(tags), 0]) + entries + bytes(4))
    return path


@pytest.mark.parametrize("name", ["a.tif", "a.gif", "a.png", "a.webp"])
def test_ten_pages_are_ten_inputs(tmp_path, monkeypatch, name):
    monkeypatch.setattr(images, "_BLOCK_VALUES", 1000)
    data, inputs, notices = load(save(tmp_path / name, *GREY, lossless=True), rescale=False)
    assert inputs[:, 0].tolist() == GREY.tolist()
    assert (data.name(9), "makes 10 inputs" in notices) == (f"{name}[9]", True)
    assert torch.equal(pickle.loads(pickle.dumps(data)).input(4), data.input(4))


def test_pages_in_class_folders_keep_their_labels_and_names(tmp_path):
    save(tmp_path / "0/a.tif", *GREY[:2])
    save(tmp_path / "1/b.jpg", *GREY[2:4], format="GIF")
    save(tmp_path / "1/c.png", GREY[4])
    data, inputs, _ = load(tmp_path, rescale=False)
    assert inputs[:, 0].tolist() == GREY[:5].tolist()
    assert [data.label(index) for index in range(5)] == [0, 0, 1, 1, 1]
    assert [data.name(index) for index in (1, 2, 4)] == ["0/a.tif[1]", "1/b.jpg[0]", "1/c.png"]


@pytest.mark.parametrize(
    "text",
    [
        "1\n1\n0\n",
        "file,label\n10.png,0\n9.tif,1\n",
        "images/10.png,cat\nimages/9.tif,dog\n",
        "filename;class\n10.png;cat\n9.tif;dog\n",
        "id,label\n10,0\n9,1\n11,1\n",
        "9.tif[1],1\n10.png,0\n9.tif[0],1\n",
    ],
)
def test_a_labels_file_lines_up_by_position_or_by_name(tmp_path, text):
    save(tmp_path / "9.tif", *GREY[:2])
    save(tmp_path / "10.png", GREY[2])
    (tmp_path / "y.csv").write_text(text)
    data, _, notices = load(tmp_path, labels=tmp_path / "y.csv")
    assert [data.label(index) for index in range(3)] == [1, 1, 0]
    assert "not a readable image" not in notices


@pytest.mark.parametrize(
    ("text", "cause"), [("1\n0\n", "one for each page"), ("file,y\n9.tif,1\n8.png,0\n", "no label for 10.png")]
)
def test_a_labels_file_that_does_not_line_up_is_refused(tmp_path, text, cause):
    save(tmp_path / "9.tif", *GREY[:2])
    save(tmp_path / "10.png", GREY[2])
    (tmp_path / "y.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        load(tmp_path, labels=tmp_path / "y.csv")


def test_previews_are_not_inputs(tmp_path):
    with TiffImagePlugin.AppendingTiffWriter(tmp_path / "a.tif", new=True) as file:
        for values, reduced in [(GREY[0, :2], 1), (GREY[1], 0), (GREY[1, :4], 1), (GREY[2], 2)]:
            Image.fromarray(values).save(file, "TIFF", tiffinfo={254: reduced})
            file.newFrame()
    _, inputs, notices = load(tmp_path / "a.tif", rescale=False)
    assert (inputs[:, 0].tolist(), "previews" in notices) == (GREY[1:3].tolist(), True)
    data, _, notices = load(save(tmp_path / "a.jpg", COLOUR, COLOUR, format="MPO"))
    assert (len(data), "previews" in notices) == (1, True)


@pytest.mark.filterwarnings("ignore::nnrare.support.errors.NnrareWarning")
def test_a_cut_stack_ends_in_an_input_that_fails(tmp_path):
    whole = save(tmp_path / "a.tif", *GREY).read_bytes()
    for kept in range(len(whole) // 2, len(whole) // 2 + 240, 20):
        (tmp_path / "a.tif").write_bytes(whole[:kept])
        data = load_data(tmp_path / "a.tif", rescale=False)
        assert data.input(3)[0].tolist() == GREY[3].tolist()
        with pytest.raises(InputError, match="truncated"):
            data.input(len(data) - 1)


def test_images_that_cannot_be_reached_are_announced(tmp_path):
    (tmp_path / "a.pgm").write_bytes(save(tmp_path / "a.pgm", GREY[0]).read_bytes() * 2)
    save(tmp_path / "a.tif", GREY[0], description="ImageJ=1.54\nimages=5\n")
    for name in ("a.pgm", "a.tif"):
        assert "more images than can be read" in load(tmp_path / name)[2]


def test_an_image_is_read_whatever_its_name(tmp_path):
    names = {"a.jfif": "JPEG", "b.JPE": "JPEG", "c": "PNG", "d.tga": "TGA", "e.png.bak": "PNG", "__f.qoi": "QOI"}
    for name, kind in names.items():
        assert len(load(save(tmp_path / "3" / name, COLOUR, format=kind))[0]) == 1
    for litter in (".DS_Store", "3/Thumbs.db", "3/._a.jfif"):
        (tmp_path / litter).write_bytes(b"\0\1")
    data, _, notices = load(tmp_path)
    assert (len(data), notices) == (6, "")


@pytest.mark.parametrize("name", ["notes.txt", "0/scan.dcm", "0/.b.png", "1/", "0/deeper/", "0/a.eps"])
def test_whatever_is_passed_over_is_named(tmp_path, name):
    save(tmp_path / "0/a.png", GREY[0])
    if name.endswith("/"):
        (tmp_path / name).mkdir()
    else:
        (tmp_path / name).write_text("%!PS text")
    data, _, notices = load(tmp_path)
    assert (len(data), notices.rpartition(": ")[2]) == (1, name)


def test_what_lies_beside_the_test_split_is_named(tmp_path):
    for name in ("test/0/a.png", "val/0/a.png", "loose.png"):
        save(tmp_path / name, GREY[0])
    assert "and not loose.png, val" in load(tmp_path)[2]


@pytest.mark.parametrize(
    ("dtype", "white"),
    [("i4", 255), ("i4", 65535), ("u4", 2**32 - 1), ("u2", 255), ("u2", 1023), ("u2", 4095), ("i2", 4095), ("f4", 255)],
)
def test_deep_pixels_span_0_to_1(tmp_path, dtype, white):
    stored = (RAMP * white).round().astype(dtype)
    data, inputs, notices = load(tiff(tmp_path / "a.tif", stored[..., None]))
    np.testing.assert_allclose(inputs[0, 0], stored / white, rtol=1e-6)
    assert (f"{white:,} is taken for white" in notices) == (white != 65535)
    assert data.exact(0).dtype == (torch.float64 if dtype == "u4" else torch.float32)


@pytest.mark.parametrize("stored", [RAMP.astype("f4"), (RAMP * 900).astype("f4"), (RAMP * 200 - 100).astype("i1")])
def test_pixels_in_0_to_1_or_in_no_usual_range_keep_their_units(tmp_path, stored):
    _, inputs, notices = load(tiff(tmp_path / "a.tif", stored[..., None]))
    assert inputs[0, 0].tolist() == stored.tolist()
    assert ("keep their units" in notices) == (stored.max() > 1)


def test_a_folder_has_one_scale(tmp_path):
    for number in range(70):
        save(tmp_path / f"{number}.png", np.full((8, 12), 4095 if number == 33 else 200, np.uint16))
    save(tmp_path / "70.png", np.full((8, 12), 51, np.uint8))
    np.testing.assert_allclose(load(tmp_path)[1][[0, 33, 70], 0, 0, 0], [200 / 4095, 1, 0.2], rtol=1e-6)


def test_a_stated_white_is_not_guessed(tmp_path):
    (tmp_path / "a.pgm").write_bytes(b"P5 2 1 4095\n" + struct.pack(">2H", 0, 10))
    np.testing.assert_allclose(load(tmp_path / "a.pgm")[1].ravel(), [0, 10 / 4095], rtol=1e-3)


@pytest.mark.parametrize("white", [4095, 65535])
def test_16_bit_colour_keeps_all_its_bits(tmp_path, white):
    stored = np.random.default_rng(0).integers(0, white, (8, 12, 3), dtype=np.uint16)
    opaque = np.full((8, 12, 1), 65535)
    for path, expected in [
        (png_16_bit(tmp_path / "rgb.png", stored), stored),
        (png_16_bit(tmp_path / "rgba.png", np.dstack([stored, opaque])), stored),
        (png_16_bit(tmp_path / "la.png", np.dstack([stored[..., :1], opaque])), stored[..., :1]),
        (tiff(tmp_path / "plain.tif", stored), stored),
        (tiff(tmp_path / "deflated.tif", stored, deflated=True), stored),
    ]:
        np.testing.assert_allclose(load(path)[1][0], expected.transpose(2, 0, 1) / white, rtol=1e-6)


@pytest.mark.parametrize("mode", ["1", "P", "CMYK"])
def test_other_modes_are_converted_as_torchvision_does(tmp_path, mode):
    (image := Image.fromarray(COLOUR).convert(mode)).save(tmp_path / "a.tif")
    _, inputs, notices = load(tmp_path / "a.tif", rescale=False)
    assert (inputs[0] == np.asarray(image.convert("RGB")).transpose(2, 0, 1)).all()
    assert ("converted to RGB" in notices) == (mode == "CMYK")


@pytest.mark.parametrize(("channels", "ink"), [(1, 0), (3, 0), (3, 255)])
def test_a_drawing_in_the_alpha_channel_is_the_picture(tmp_path, channels, ink):
    path = save(tmp_path / "a.png", np.dstack([np.full((8, 12, channels), ink, np.uint8), GREY[0]]))
    _, inputs, notices = load(path, rescale=False)
    assert (inputs[0].tolist(), "blank but for its transparency" in notices) == (GREY[:1].tolist(), True)


def test_a_channel_that_is_left_out_is_announced(tmp_path):
    (tmp_path / "a.ppm").write_bytes(b"P6 1 1 65535\n" + bytes(range(6)))
    for path, notice in [
        (save(tmp_path / "a.png", np.dstack([COLOUR, GREY[0]])), "has transparency"),
        (save(tmp_path / "b.png", GREY[0], transparency=int(GREY[0, 0, 0])), "has transparency"),
        (tiff(tmp_path / "a.tif", np.dstack([COLOUR, GREY[0]]), more={338: 0}), "channels beyond its colours"),
        (tmp_path / "a.ppm", "only the upper 8"),
    ]:
        assert notice in load(path)[2]
    assert not load(save(tmp_path / "opaque.png", np.dstack([COLOUR, np.full((8, 12), 255, np.uint8)])))[2]


def test_pixels_that_pillow_cannot_read_are_refused_with_the_cause(tmp_path):
    with pytest.raises(InputError, match="64 bits"):
        load(tiff(tmp_path / "a.tif", RAMP[..., None]))
    with pytest.raises(InputError, match="separate planes"):
        load(tiff(tmp_path / "a.tif", COLOUR.astype("u2"), more={284: 2}))


@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.webp"])
def test_an_exif_rotation_is_announced_once(tmp_path, name):
    exif = Image.Exif()
    exif[0x0112] = 6
    for folder in "01":
        save(tmp_path / folder / name, COLOUR, exif=exif)
    data, _, notices = load(tmp_path)
    assert (data.shape, notices.count("torchvision's ImageFolder ignores")) == ((3, 12, 8), 1)
