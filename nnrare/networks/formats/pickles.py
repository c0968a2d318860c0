"""Reading what torch.save wrote. Without trust, only torch's restricted reader interprets it."""

import argparse
import io
import pickle
import pickletools
import re
import shutil
import struct
import warnings
import zipfile
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import torch

from nnrare.support.errors import InputError
from nnrare.support.files import PYTORCH, ZIP, kind_of, start_of, unreadable
from nnrare.support.text import cause

# The format from before zip archives: a magic number, a version, the system, the object, and its storages' keys.
_LEGACY_PICKLES = 5
# That magic number, as protocols 4 and 5 write it in a frame, and as 0 and 1 write it in digits.
_LEGACY_START = re.compile(rb"\x80[\x04\x05]\x95.{8}\x8a\x0a|L119547037146038801333356L", re.DOTALL)
# No weight depends on a set, so it is read as a list or a tuple, which the restricted reader can fill.
_SET_OPCODES = {"EMPTY_SET": pickle.EMPTY_LIST, "ADDITEMS": pickle.APPENDS, "FROZENSET": pickle.TUPLE}
_TEXT = ("SHORT_BINUNICODE", "BINUNICODE")
# Nor does any depend on bytes, which are read as text.
_BYTES = ("SHORT_BINBYTES", "BINBYTES", "BYTEARRAY8")
# A class's name. Its length is limited because protocol 2 writes it out again at each use.
_NAME = re.compile(r"[\w.<>]{1,200}")


def read_pickle(path: Path, trust: bool) -> Any:
    """Whatever torch.save wrote. Without trust, only tensors and plain data."""
    protocol = 2
    try:
        protocol = protocol if trust else _protocol(path)
        source = _in_protocol_2(path) if protocol > 2 else path
        # A sparse tensor with indices out of its range would reach memory that is not its own.
        with warnings.catch_warnings(action="ignore"), _plain_data(), torch.sparse.check_sparse_tensor_invariants():
            return torch.load(source, map_location="cpu", weights_only=not trust)
    except Exception as error:
        # Any text can pass for the start of a pickle, and that is no reason to suggest trusting it.
        if kind_of(start_of(path)) not in (PYTORCH, ZIP) and not _LEGACY_START.match(start_of(path)):
            raise unreadable(path, PYTORCH) from error
        needs = re.search(r"GLOBAL (\S+)|(TorchScript) archives", str(error))
        if needs and not trust:
            raise InputError(
                f"{path} holds Python objects ({needs[1] or needs[2]}), and loading them can run code; "
                "pass --trust if you trust the file, or save model.state_dict() instead"
            ) from error
        if protocol != 2 and "Unsupported operand" in str(error):
            raise InputError(
                f"{path} uses parts of pickle protocol {protocol if protocol > 2 else '0 or 1'} that torch cannot read "
                "safely; pass --trust if you trust the file, or save it again without pickle_protocol"
            ) from error
        if isinstance(error, ImportError | AttributeError):
            raise InputError(
                f"{path} needs code that is not importable ({cause(error)}); "
                "save model.state_dict() instead, and pass file.py:ClassName with --weights"
            ) from error
        raise unreadable(path, PYTORCH) from error


def _protocol(path: Path) -> int:
    """The file's pickle protocol. The first two do not state theirs, and count as 1."""
    start = start_of(path)
    if start.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            name = next((name for name in archive.namelist() if _is_pickle(name)), None)
            if name is None:
                return 2
            with archive.open(name) as member:
                start = member.read(2)
    return start[1] if start.startswith(pickle.PROTO) else 1


def _is_pickle(member: str) -> bool:
    return member.split("/")[1:] == ["data.pkl"]


def _in_protocol_2(path: Path) -> IO[bytes]:
    """A copy of the file in the only protocol that torch's restricted reader knows."""
    copy = io.BytesIO()
    if start_of(path).startswith(b"PK"):
        with zipfile.ZipFile(path) as source, zipfile.ZipFile(copy, "w") as target:
            for name in dict.fromkeys(source.namelist()):
                with source.open(name) as member, target.open(name, "w", force_zip64=True) as written:
                    shutil.copyfileobj(io.BytesIO(_downgraded(member.read())) if _is_pickle(name) else member, written)
    else:
        with path.open("rb") as file:
            for _ in range(_LEGACY_PICKLES):
                start = file.tell()
                length = max(position or 0 for _, _, position in pickletools.genops(file)) + 1 - start
                file.seek(start)
                copy.write(_downgraded(file.read(length)))
            shutil.copyfileobj(file, copy)
    copy.seek(0)
    return copy


def _downgraded(stored: bytes) -> bytes:
    """One pickle, instruction by instruction, in protocol 2. Nothing in it is run, and what is unknown is kept.

    Protocol 4 names a class by two strings on the stack, and protocol 2 within the instruction. So a string waits until
    the next instruction shows what it is for.
    """
    steps: list[Any] = list(pickletools.genops(stored))
    ends = [position for _, _, position in steps[1:]] + [len(stored)]
    parts: list[bytes] = []
    waiting: list[tuple[str, int | None]] = []
    strings: dict[int, str] = {}
    written: set[int] = set()
    memos = 0
    for (opcode, argument, start), end in zip(steps, ends, strict=True):
        name = opcode.name
        if name in _TEXT:
            waiting.append((argument, None))
        elif name in ("BINGET", "LONG_BINGET") and argument in strings:
            waiting.append((strings[argument], argument))
        elif name == "MEMOIZE" and waiting:
            strings[memos] = waiting[-1][0]
            waiting[-1], memos = (strings[memos], memos), memos + 1
        elif name != "FRAME":
            part = _SET_OPCODES.get(name, stored[start:end])
            if name == "STACK_GLOBAL":
                (module, _), (qualified, _) = waiting[-2:]
                if not _NAME.fullmatch(f"{module}.{qualified}"):
                    raise ValueError("this is no name of a class")
                part, waiting = pickle.GLOBAL + f"{module}\n{qualified}\n".encode(), waiting[:-2]
            elif name == "MEMOIZE":
                part, memos = pickle.LONG_BINPUT + struct.pack("<I", memos), memos + 1
            elif name in _BYTES:
                part = _text(argument.decode("latin1"))
            for text, memo in waiting:
                if memo is None:
                    parts.append(_text(text))
                else:
                    store = pickle.LONG_BINGET if memo in written else _text(text) + pickle.LONG_BINPUT
                    parts.append(store + struct.pack("<I", memo))
                    written.add(memo)
            waiting = []
            parts.append(pickle.PROTO + b"\x02" if name == "PROTO" else part)
    return b"".join(parts)


def _text(text: str) -> bytes:
    encoded = text.encode(errors="surrogatepass")
    return pickle.BINUNICODE + struct.pack("<I", len(encoded)) + encoded


class _Placeholder:
    """Stands in for a setting or a score, which no weight depends on."""

    def __init__(self, *arguments: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass


@contextmanager
def _plain_data() -> Iterator[None]:
    """Let torch load the types that checkpoints keep their settings and scores in.

    NumPy's own constructors are not called, since a pickle could make them build objects from raw memory.
    """
    ignored = ["numpy.dtype", "numpy.ndarray", "pathlib.PosixPath", "pathlib.WindowsPath"]
    ignored += [f"numpy.{core}.numeric._frombuffer" for core in ("core", "_core")]
    ignored += [f"numpy.{core}.multiarray.{name}" for core in ("core", "_core") for name in ("scalar", "_reconstruct")]
    lightning = (
        "pytorch_lightning.utilities.parsing",
        "lightning.fabric.utilities.data",
        "lightning_fabric.utilities.data",
    )
    ours: list[Any] = [argparse.Namespace, *((_Placeholder, name) for name in ignored)]
    ours += [(OrderedDict, f"{module}.AttributeDict") for module in lightning]
    # torch keeps one list for the process, and the caller's NumPy entries in it would not mix with the stand-in.
    theirs = torch.serialization.get_safe_globals()
    names = [each[1] if isinstance(each, tuple) else each.__module__ for each in theirs]
    _allow_only(ours + [each for each, name in zip(theirs, names, strict=True) if not name.startswith("numpy")])
    try:
        yield
    finally:
        _allow_only(theirs)


def _allow_only(allowed: list[Any]) -> None:
    torch.serialization.clear_safe_globals()
    torch.serialization.add_safe_globals(allowed)
