"""The pages of one image file, and the pixels of each as they are stored. A frame of an animation is a page too."""

import io
import itertools
import math
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

import numpy as np
from PIL import Image, ImageFile, ImageOps, UnidentifiedImageError
from PIL.ExifTags import Base as Tag

from nnrare.datasets.source import WHITE
from nnrare.support import limits
from nnrare.support.errors import InputError
from nnrare.support.files import IMAGE, readable_file, start_of, unreadable

WHITE_16_BIT = 65535
# Pillow goes by a file's contents. It would hand PostScript, which IPTC can wrap, to Ghostscript, which runs it. It
# reads one plane of a FITS file, and the rest of these it only recognises.
_NOT_DECODED = ("EPS", "IPTC", "FITS", "WMF", "BUFR", "GRIB", "HDF5", "MPEG")
# The further frames of these are previews, depth maps or layers of the one picture.
_ONE_PICTURE = ("MPO", "PSD")
_JPEG, _TIFF = b"\xff\xd8\xff", (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# TIFF marks a reduced copy or a mask by these bits of NewSubfileType, or by this value of the older SubfileType.
_REDUCED_OR_MASK, _REDUCED = 0b101, 2
_SIGNED, _SEPARATE_PLANES = 2, 2
# Pillow's names for layouts of 16-bit channels, which end in their byte order.
_16_BIT_LAYOUT = re.compile(r"(\w+);16([BLN])")
_RESIZE = "resize it to the model's input size"

# Each notice follows the name of the first file that it applies to.
DRAWING = "is blank but for its transparency, so that is read as the picture: 1 where opaque, 0 where clear"
_TRANSPARENT = "has transparency, which is left out; if it matters, put the images on the model's background"
_ROTATED = (
    "is turned upright as its EXIF tag says, which torchvision's ImageFolder ignores; "
    "if the model was trained through that, remove the tag"
)
_CONVERTED = "has {} colours, which are converted to RGB; if the model takes them as they are, save them as .npy"
_LOW_BYTE_LOST = "has 16 bits a channel, of which only the upper 8 can be read; save it as a PNG to keep them all"
_EXTRA_CHANNELS = "has channels beyond its colours, which are left out; save it as .npy to keep them"
_PREVIEWS = "also holds previews, masks or layers, which are not read as inputs"
_UNREAD_IMAGES = "holds more images than can be read from it; save them as separate files or as .npy"
_UNFINISHED = "has no end mark, so its last frames may be missing; copy it again"


@dataclass
class Contents:
    """What a file's headers tell.

    Attributes:
        pages: the numbers of the frames that are pictures of their own.
        values: about how many one page has.
        plain: 8 bits a channel and no transparency, so the pixels need no closer look.
    """

    pages: list[int] = field(default_factory=lambda: [0])
    values: int = 0
    plain: bool = True
    notices: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Page:
    """Upright pixels [channels, height, width], with the value of white if the file settles it."""

    values: np.ndarray
    white: int | None
    notices: list[str]


@cache
def image_suffixes() -> tuple[str, ...]:
    return tuple(suffix for suffix, kind in Image.registered_extensions().items() if kind in _decoders())


def read_contents(file: Path) -> Contents:
    """Raises InputError if this is no image that can be read."""
    # Large folders are mostly JPEG files, and this is many times faster than parsing each one's headers.
    if (start := start_of(file := readable_file(file))).startswith(_JPEG) and not re.search(rb"Exif\0|MPF\0", start):
        return Contents()
    with _opened(file) as image:
        contents = Contents([], len(image.getbands()) * image.width * image.height)
        if image.format in ("JPEG", "MPO") and _is_rotated(image):
            contents.notices.append(_ROTATED)
        if image.format == "TIFF":
            _list_tiff_pages(image, contents)
            return contents
        frames = getattr(image, "n_frames", 1)
        if frames > file.stat().st_size:
            raise ValueError("more frames than bytes")
        contents.plain = _is_plain(image)
        contents.pages = [image.tell()] if image.format in _ONE_PICTURE else list(range(frames))
        if frames > len(contents.pages):
            contents.notices.append(_PREVIEWS)
        if image.format == "PPM" and _another_follows(image, file):
            contents.notices.append(_UNREAD_IMAGES)
        if image.format == "GIF" and _bytes_at(file, file.stat().st_size - 1, 1) != b";":
            contents.notices.append(_UNFINISHED)
        return contents


def read_pages(file: Path, numbers: Sequence[int]) -> list[Page]:
    """Decode these pages in one pass over the file. Raises InputError if any cannot be read."""
    pages, second_copy = [], None
    with ExitStack() as stack:
        image = stack.enter_context(_opened(file := readable_file(file)))
        for number in numbers:
            _seek_page(image, number)
            channels = 1 if Image.getmodebase(image.mode) == "L" else 3
            limits.INPUT_VALUES.check(channels * image.width * image.height, f"{file} has", _RESIZE)
            if _tag(image, Tag.PlanarConfiguration) == _SEPARATE_PLANES and _loses_low_byte(image):
                raise InputError(f"{file} has its 16-bit colours in separate planes; save it as PNG or .npy")
            low_bytes = None
            if layout := _low_byte_layout(image):
                second_copy = second_copy or stack.enter_context(_opened(file))
                _seek_page(second_copy, number)
                low_bytes = _decode_as(second_copy, layout)
            pages.append(_page(image, low_bytes))
    return pages


def decode(data: bytes, name: str) -> Page:
    """The first page of an image that is held in memory."""
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(io.BytesIO(data), formats=_decoders()) as image:
            limits.INPUT_VALUES.check(len(image.getbands()) * image.width * image.height, f"{name} has", _RESIZE)
            page = _page(image, None)
            return replace(page, notices=page.notices + [_UNREAD_IMAGES] * (getattr(image, "n_frames", 1) > 1))
    except InputError:
        raise
    except Exception as error:  # each decoder fails in its own way
        raise InputError(f"{name} is truncated or damaged, or is not an image; replace or remove it") from error


@cache
def _decoders() -> list[str]:
    Image.init()
    return [name for name in Image.ID if name not in _NOT_DECODED]


@contextmanager
def _opened(file: Path) -> Iterator[ImageFile.ImageFile]:
    try:
        # Pillow warns of sizes that are refused here, and of faults in metadata that is not used.
        with warnings.catch_warnings(action="ignore"), Image.open(file, formats=_decoders()) as image:
            yield image
    except InputError:
        raise
    except Image.DecompressionBombError as error:
        raise InputError(
            f"{file} has far more values than the limit of {limits.INPUT_VALUES.most:,}; {_RESIZE}"
        ) from error
    except Exception as error:  # each decoder fails in its own way
        if isinstance(error, UnidentifiedImageError | SyntaxError) and start_of(file).startswith(_TIFF):
            raise InputError(
                f"{file} is truncated or damaged, or has pixels that Pillow cannot read (64 bits, floating-point "
                "colour, or many channels); copy it again, or save the pixels as .npy"
            ) from error
        raise unreadable(file, IMAGE, "replace or remove it") from error


def _seek_page(image: Image.Image, number: int) -> None:
    if image.format not in _ONE_PICTURE and number != image.tell():
        image.seek(number)


def _list_tiff_pages(image: ImageFile.ImageFile, contents: Contents) -> None:
    stated = re.match(r"ImageJ=.*\nimages=(\d+)", str(_tag(image, Tag.ImageDescription)))
    for number in itertools.count():
        try:
            image.seek(number)
        except EOFError:
            break
        except Exception:  # the page keeps its place, and fails when it is read
            if image.tell() != number:
                contents.pages.append(number)
                break
        if (_tag(image, Tag.NewSubfileType) or 0) & _REDUCED_OR_MASK or _tag(image, Tag.SubfileType) == _REDUCED:
            contents.notices = [_PREVIEWS]
        else:
            contents.pages.append(number)
            contents.plain &= _is_plain(image)
    # ImageJ writes a large stack as one page, and a camera's raw file shows only its thumbnail.
    if not contents.pages or (stated and int(stated[1]) > number):
        contents.pages, contents.notices = contents.pages or [0], [_UNREAD_IMAGES]


def _another_follows(image: ImageFile.ImageFile, file: Path) -> bool:
    """Whether a second Netpbm image follows the first."""
    depth = 4 if image.mode == "F" else 2 if image.mode == "I" or _loses_low_byte(image) else 1
    row = math.ceil(image.width / 8) if image.mode == "1" else image.width * len(image.getbands()) * depth
    return bool(re.match(rb"\s*P[4-6fF]\s", _bytes_at(file, image.tile[0].offset + row * image.height, 8)))


def _bytes_at(file: Path, offset: int, count: int) -> bytes:
    with file.open("rb") as opened:
        opened.seek(offset)
        return opened.read(count)


def _tag(image: Image.Image, tag: int) -> int | None:
    """A TIFF tag's first value."""
    value = getattr(image, "tag_v2", {}).get(tag)
    return value[0] if isinstance(value, tuple) else value


def _is_rotated(image: Image.Image) -> bool:
    with suppress(Exception):  # damaged metadata fails the image later, alone
        return image.getexif().get(Tag.Orientation) in range(2, 9)
    return False


def _is_wide_grey(image: Image.Image) -> bool:
    """Whether this is one channel of anything but unsigned bytes."""
    return image.mode[0] in "IF" or _tag(image, Tag.SampleFormat) == _SIGNED


def _is_plain(image: ImageFile.ImageFile) -> bool:
    transparent = image.mode[-1] in "Aa" or "transparency" in image.info
    return not (_is_wide_grey(image) or _loses_low_byte(image) or transparent)


def _decoder_settings(image: ImageFile.ImageFile) -> tuple[object, ...]:
    """The layout of the stored bytes comes first. Nothing is left once the image is decoded."""
    settings = image.tile[0].args if image.tile else None
    return settings if isinstance(settings, tuple) and settings else (settings,)


def _netpbm_white(image: ImageFile.ImageFile) -> int | None:
    """The stated white, where it is such that Pillow stretches the values."""
    stated = _decoder_settings(image)[-1]
    return stated if image.format == "PPM" and image.tile[0].codec_name != "raw" and isinstance(stated, int) else None


def _loses_low_byte(image: ImageFile.ImageFile) -> bool:
    """Whether Pillow keeps only the upper byte of each channel, as it does in all but plain grey."""
    if _is_wide_grey(image) or not image.tile:
        return False
    wide = _16_BIT_LAYOUT.fullmatch(str(_decoder_settings(image)[0])) or image.tile[0].codec_name == "SGI16"
    return bool(wide) or (_tag(image, Tag.BitsPerSample) or 0) > 8 or (_netpbm_white(image) or 0) > WHITE


def _low_byte_layout(image: ImageFile.ImageFile) -> str | None:
    """The layout under which Pillow decodes the bytes that it otherwise drops: that of the other byte order."""
    layout = _16_BIT_LAYOUT.fullmatch(str(_decoder_settings(image)[0]))
    if not layout or not (image.format == "TIFF" or (image.format == "PNG" and not getattr(image, "is_animated", 0))):
        return None
    if layout[1] == "LA":
        return "RGBA"  # four bytes as they come, of which the second is the grey's lower one
    big_endian = layout[2] == "B" or (layout[2] == "N" and sys.byteorder == "big")
    return f"{layout[1]};16{'L' if big_endian else 'B'}" if layout[1] in ("RGB", "RGBA", "RGBX") else None


def _decode_as(image: ImageFile.ImageFile, layout: str) -> np.ndarray:
    grey = layout == "RGBA"
    image.tile = [
        tile._replace(args=(layout, *tile.args[1:]) if isinstance(tile.args, tuple) else layout) for tile in image.tile
    ]
    channels = np.asarray(ImageOps.exif_transpose(image)).transpose(2, 0, 1)
    return channels[1:2] if grey else channels[:3]


def _page(stored: ImageFile.ImageFile, low_bytes: np.ndarray | None) -> Page:
    stretched = _netpbm_white(stored) not in (None, WHITE_16_BIT)
    findings = {
        _LOW_BYTE_LOST: _loses_low_byte(stored) and low_bytes is None,
        _CONVERTED.format(stored.mode): stored.mode in ("CMYK", "LAB"),
        _EXTRA_CHANNELS: (_tag(stored, Tag.SamplesPerPixel) or 0) > len(stored.getbands()),
        # Pillow itself turns a TIFF, for ImageFolder too.
        _ROTATED: stored.format != "TIFF" and _is_rotated(stored),
    }
    notices = [notice for notice, found in findings.items() if found]
    image = ImageOps.exif_transpose(stored)
    if _is_wide_grey(stored):
        values = np.asarray(image)[None]
        # Pillow takes all bytes for unsigned, and all 32-bit integers for signed.
        if stored.format == "TIFF" and image.mode in ("L", "I"):
            values = values.view(f"{'i' if _tag(stored, Tag.SampleFormat) == _SIGNED else 'u'}{values.itemsize}")
        white = WHITE_16_BIT if stretched else 2**12 - 1 if _tag(stored, Tag.BitsPerSample) == 12 else None
        return Page(values, white, notices + [_TRANSPARENT] * image.has_transparency_data)
    grey = Image.getmodebase(image.mode) == "L" or image.mode == "La"
    channels = np.asarray(image.convert("LA" if grey else "RGBA")).transpose(2, 0, 1)
    values, opacity = channels[:-1], channels[-1]
    if low_bytes is not None:
        values = values[: len(low_bytes)].astype(np.uint16) << 8 | low_bytes
    if (opacity < WHITE).any():
        if (values == values[:, :1, :1]).all() and opacity.min() < opacity.max():
            return Page(opacity[None], WHITE, [*notices, DRAWING])
        notices.append(_TRANSPARENT)
    # A palette does not say whether it is meant as grey. Pillow gives a GIF's later frames in RGB.
    if (image.mode == "P" or stored.format == "GIF") and (values == values[0]).all():
        values = values[:1]
    return Page(values, WHITE if low_bytes is None else None, notices)
