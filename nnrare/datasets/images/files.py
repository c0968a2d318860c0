"""Image files as inputs: one for each page, all on one scale. They are decoded on demand."""

import hashlib
import math
import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from nnrare.datasets.gzipped import CHUNK_BYTES
from nnrare.datasets.images.pages import DRAWING, WHITE_16_BIT, Contents, Page, read_contents, read_pages
from nnrare.datasets.images.photographs import Photographs
from nnrare.datasets.notices import listed, notify
from nnrare.datasets.source import FLOAT32_INTEGERS, WHITE, Options, Source
from nnrare.support import limits
from nnrare.support.errors import InputError

# A few seconds' decoding, to find the range of wide pixels. Opening a page costs as much as this many values.
_RANGE_VALUES, _OPENING_VALUES = 2**28, 2**15
# The depths that cameras and scanners commonly store in wider integers.
_USUAL_BITS = (8, 10, 12, 16)
# Reaching a page means passing all before it, so a block of this many values is decoded at once, and some are kept.
_BLOCK_VALUES, _KEPT_VALUES = 2**22, 2**26


class ImageSource(Photographs):
    """`files` holds the file of each input, as a path from the root."""

    names: list[str]

    def __init__(self, root: Path, contents: dict[str, Contents]) -> None:
        self._root, self._contents = root, contents
        limits.INPUTS.check(sum(len(each.pages) for each in contents.values()), f"{root} has", "pass fewer files")
        self._places = [(file, place) for file, each in contents.items() for place in range(len(each.pages))]
        self.files = [file for file, _ in self._places]
        stacks = [file for file, each in contents.items() if len(each.pages) > 1]
        self.names = [f"{file}[{place}]" if len(contents[file].pages) > 1 else file for file, place in self._places]
        if stacks:
            self.unit = "page"
            notify(f"each page or frame of {listed(stacks)} is an input of its own, which makes {len(self):,} inputs")
        self._notified: set[str] = set()
        self._blocks: dict[tuple[str, int], list[Page]] = {}
        self._kept = 0
        for file, each in contents.items():
            self._notify_once(file, each.notices)
        self._find_scale()
        self.find_shape()

    def __len__(self) -> int:
        return len(self.names)

    def decoded(self, index: int) -> np.ndarray:
        return self._scaled(self._page(index), self.names[index])

    def place(self, index: int) -> str:
        return str(self._root / self.names[index])

    @property
    def exceeds_float32(self) -> bool:
        return self._wide

    def digest(self) -> bytes:
        digest = hashlib.sha256()
        for name, contents in self._contents.items():
            digest.update(name.rpartition("/")[2].encode(errors="replace"))
            # A file that cannot be read fails when it is audited, and a pipe would never answer.
            if os.path.isfile(path := os.path.join(self._root, name)):
                with suppress(OSError), open(path, "rb", buffering=0) as file:
                    while chunk := file.read(CHUNK_BYTES):
                        digest.update(chunk)
            if contents.pages != [0]:
                digest.update(str(contents.pages).encode())
        # The same bytes give other inputs when they are decoded differently.
        digest.update("".join(sorted(self._choices)).encode())
        return digest.digest()

    def _find_scale(self) -> None:
        """Choose the value of white for integer pixels whose files state none, and likewise for floating-point ones.

        `_choices` records, for the hash, each decoding choice that the files' bytes alone do not imply.
        """
        unusual = [index for index, file in enumerate(self.files) if not self._contents[file].plain]
        cost = sum(max(self._contents[self.files[index]].values, _OPENING_VALUES) for index in unusual)
        stated = {WHITE} if len(unusual) < len(self) else set()
        ranges: dict[bool, tuple[float, float]] = {}
        self._choices: set[str] = set()
        for index in unusual[:: 1 + cost // _RANGE_VALUES]:
            with suppress(InputError):
                page = self._page(index)
                if DRAWING in page.notices:
                    self._choices.add("transparency")
                if len(page.values) > 1 and page.white is None:
                    self._choices.add("16-bit colour")
                if page.white is not None:
                    stated.add(page.white)
                elif (finite := page.values[np.isfinite(page.values)]).size:
                    low, high = ranges.get(fractional := finite.dtype.kind == "f", (math.inf, -math.inf))
                    ranges[fractional] = min(low, finite.min().item()), max(high, finite.max().item())
        self._whites = {fractional: _guess_white(*span, fractional) for fractional, span in ranges.items()}
        whites = stated | set(self._whites.values())
        self._choices |= {f"white {white}" for white in whites - {WHITE, WHITE_16_BIT}}
        self._choices |= {"guessed bytes"} if WHITE in self._whites.values() else set()
        self._wide = False in ranges and max(map(abs, ranges[False])) > FLOAT32_INTEGERS
        self.pixels = not whites <= {None, 1}
        self.white = max((white for white in whites if white), default=WHITE)
        for fractional, (low, high) in ranges.items():
            pixels = f"the {'floating-point' if fractional else 'integer'} pixels span {low:.10g}..{high:.10g}"
            if (white := self._whites[fractional]) is None:
                notify(f"{pixels}, which is no usual range, so they keep their units; give the noise in those")
            elif white != 1 and not (white == WHITE_16_BIT and high > white / 2):
                notify(f"{pixels}, so {white:,} is taken for white; for another scale, divide them and save as .npy")

    def _scaled(self, page: Page, name: str) -> np.ndarray:
        """In 0..255, unless none of the images has a known range."""
        if not self.pixels:
            return page.values
        white = page.white or self._whites.get(page.values.dtype.kind == "f")
        if white is None:
            raise InputError(f"{self._root / name} has pixels on another scale than the rest; save them all alike")
        if page.white is None and (page.values.min() < 0 or page.values.max() > white):
            self._notify_once(
                name, [f"goes beyond the 0..{white:,} of the images that were sampled; scale them all as .npy"]
            )
        if white == WHITE:
            return page.values
        values: np.ndarray = page.values.astype(np.float64 if self._wide else np.float32)
        return values * WHITE / white

    def _page(self, index: int) -> Page:
        file, place = self._places[index]
        contents = self._contents[file]
        size = max(1, _BLOCK_VALUES // max(contents.values, 1))
        block = self._block(file, place - place % size, size) if len(contents.pages) > 1 and size > 1 else []
        page = block[place % size] if block else read_pages(self._root / file, [contents.pages[place]])[0]
        self._notify_once(self.names[index], page.notices)
        return page

    def _block(self, file: str, start: int, size: int) -> list[Page]:
        """Empty if any of its pages is damaged. They are then read one by one, so that it fails alone."""
        if (file, start) not in self._blocks:
            if self._kept > _KEPT_VALUES:
                self._blocks, self._kept = {}, 0
            self._blocks[file, start] = []
            with suppress(InputError):
                self._blocks[file, start] = read_pages(self._root / file, self._contents[file].pages[start:][:size])
            self._kept += sum(page.values.size for page in self._blocks[file, start])
        return self._blocks[file, start]

    def _notify_once(self, name: str, notices: list[str]) -> None:
        """Give each notice once, since a folder may hold thousands of such files."""
        for notice in notices:
            if notice not in self._notified:
                self._notified.add(notice)
                notify(f"{name} {notice}" + " (other images may be alike)" * (len(self._contents) > 1))


def load_image(path: Path, options: Options) -> Source:
    return ImageSource(path.parent, {path.name: read_contents(path)})


def _guess_white(low: float, high: float, fractional: bool) -> int | None:
    """None where the values look like measurements rather than grey levels."""
    if low < 0:
        return None
    if fractional:
        return 1 if high <= 1 else WHITE if WHITE / 2 < high <= WHITE else None
    needed = int(high).bit_length()
    return 2 ** next(bits for bits in (*_USUAL_BITS, needed) if bits >= needed) - 1
