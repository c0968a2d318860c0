"""ONNX files, converted to differentiable torch modules and checked against onnxruntime.

The onnx and onnxruntime packages are imported only when a file needs them.
"""

from pathlib import Path

from torch import nn

from nnrare.support.files import start_of

# A model's first field is its IR version, a small integer.
_FIRST_TAG = b"\x08"


def holds(path: Path, members: list[str]) -> bool:
    start = start_of(path)[:9]
    return path.suffix.lower() == ".onnx" or (start[:1] == _FIRST_TAG and b"\0\0\0" not in start)


def load(path: Path, trust: bool) -> nn.Module:
    from nnrare.networks.formats.onnx.conversion import convert

    return convert(path, trust)


def side_files(path: Path) -> list[Path]:
    from nnrare.networks.formats.onnx import contents, reading

    return contents.side_files(reading.parse(path), path)
