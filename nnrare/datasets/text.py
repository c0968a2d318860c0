"""The lines of a text file, in any common encoding and perhaps gzipped. The file is never whole in memory."""

import codecs
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from nnrare.datasets.gzipped import CHUNK_BYTES, unpacked
from nnrare.support import limits
from nnrare.support.errors import InputError
from nnrare.support.files import WEB_PAGE, kind_of

# Old Windows programs close a file with this.
_END_OF_FILE = "\x1a"
_BINARY = re.compile(rb"[\0-\x08\x0e-\x19]")


@dataclass(frozen=True)
class Text:
    """Iterating reads the lines afresh, without their line breaks. Make one with `survey`.

    Attributes:
        breaks: about how many line breaks there are.
        finished: a line break follows the last line.
    """

    path: Path
    encoding: str
    breaks: int
    finished: bool

    def __iter__(self) -> Iterator[str]:
        with unpacked(self.path) as file, io.TextIOWrapper(file, self.encoding, errors="replace") as lines:
            for line in lines:
                yield line.rstrip("\n" + _END_OF_FILE)


def survey(path: Path) -> Text:
    """Read the file through once, to find its encoding and to refuse it if it is binary, damaged or too large."""
    limits.TEXT_BYTES.check(path.stat().st_size, f"{path} holds", limits.AS_NPY)
    decoder = codecs.getincrementaldecoder("utf-8")()
    size = line = feeds = returns = 0
    with unpacked(path) as file:
        chunk = last = file.read(CHUNK_BYTES)
        wide = chunk.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        encoding, kind = "utf-16" if wide else "utf-8-sig", kind_of(chunk)
        while chunk:
            if not wide and (b"\0" in chunk or (size == 0 and _BINARY.search(chunk)) or kind == WEB_PAGE):
                raise InputError(f"{path} is {f'{kind}, ' if kind else ''}not a text file; save it as CSV in UTF-8")
            size, feeds, returns = size + len(chunk), feeds + chunk.count(b"\n"), returns + chunk.count(b"\r")
            line = line + len(chunk) if b"\n" not in chunk and b"\r" not in chunk else 0
            limits.TEXT_BYTES.check(size, f"{path} holds at least", limits.AS_NPY)
            limits.LINES.check(max(feeds, returns), f"{path} has at least", limits.AS_NPY)
            limits.LINE_BYTES.check(line, f"a line of {path} has at least", limits.AS_NPY)
            if encoding == "utf-8-sig":
                try:
                    decoder.decode(chunk)
                except UnicodeDecodeError:
                    encoding = "cp1252"
            last, chunk = chunk, file.read(CHUNK_BYTES)
    if wide and size % 2:
        raise InputError(f"{path} is truncated in the middle of a character; save or copy it again")
    if encoding == "utf-8-sig" and decoder.getstate()[0]:
        encoding = "cp1252"
    return Text(path, encoding, max(feeds, returns), last.rstrip(b"\0").endswith((b"\n", b"\r", _END_OF_FILE.encode())))
