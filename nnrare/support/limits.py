"""The largest inputs and files that nnrare takes. Each size is checked as declared, before anything is allocated."""

import os
from dataclasses import dataclass

from nnrare.support.errors import InputError

_GB = 10**9
AS_NPY = "save it as .npy, which is read only as it is needed"


@dataclass(frozen=True)
class Limit:
    most: int
    unit: str

    def check(self, count: int, subject: str, remedy: str) -> None:
        """Raise InputError past the limit. `subject` starts the sentence, as in "x.npy has"."""
        if count > self.most:
            raise InputError(f"{subject} {count:,} {self.unit}, and the limit is {self.most:,}; {remedy}")


def _in_memory(most: int) -> Limit:
    """A limit on bytes that are held at once, lowered to the machine's memory where that is less."""
    try:
        return Limit(min(most, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")), "bytes")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf
        return Limit(most, "bytes")


# A 16-megapixel colour photograph, or 330 ImageNet inputs. Studying a model takes about ten inputs at once.
INPUT_VALUES = Limit(50_000_000, "values")
# Seven times ImageNet-21k. Each input has a label in memory.
INPUTS = Limit(100_000_000, "inputs")
# The largest face-recognition sets have a few million.
CLASSES = Limit(10_000_000, "classes")
# ImageNet-21k has 14 million files. Each has its name in memory.
FOLDER_ENTRIES = Limit(20_000_000, "files and folders")
# An array that is read whole, because it is compressed or converted. Others are mapped, and may have any size.
ARRAY_BYTES = _in_memory(8 * _GB)
# Unpacked. MNIST's training set takes 0.1 GB as CSV, and this much takes minutes to parse.
TEXT_BYTES = Limit(4 * _GB, "bytes")
# A line is an input, or a value of a series.
LINES = Limit(INPUTS.most, "lines")
# A row is split all at once, which takes up to 30 times its size. An ImageNet input at full precision takes 4 MB.
LINE_BYTES = Limit(100_000_000, "bytes")
# Lines times columns, since short rows are filled up. As float64 they take twice as much as the longest text.
TABLE_CELLS = Limit(1_000_000_000, "cells")
# A problem keeps square float64 matrices with a side for each row and each column, which here take 0.8 GB each.
MATRIX_SIDE = Limit(10_000, "rows or columns")
# A property's cases, once its unions are multiplied out, and the parts of its boxes. Each is tested on every draw.
PROPERTY_CASES = Limit(20_000, "cases")
# Its boxes, and its conditions, as float64.
PROPERTY_VALUES = Limit(50_000_000, "values")

# Eight billion float32 weights, or a third as many with the state of their optimiser.
MODEL_BYTES = _in_memory(32 * _GB)
# Beyond the file's own size, through compression, repeated values or computed constants. Trained weights hardly shrink.
MODEL_GROWTH = Limit(1 * _GB, "bytes")
# A dense network with more could not be trained, and the search for their order recurses once for each.
GUESSED_LAYERS = Limit(500, "layers")
# onnxruntime is given the model as one message, and protobuf has none larger.
ONNX_BYTES = Limit(2**31 - 1, "bytes")
# With functions written out. A large transformer has some ten thousand.
ONNX_NODES = Limit(200_000, "nodes")
# Held at once during one pass at the model's own batch size. VGG-16 needs 0.03 GB for an input.
ONNX_PASS_BYTES = _in_memory(4 * _GB)
# An audit needs thousands of passes, and a graph's loop may never end.
ONNX_PASS_SECONDS = 120


def check_input_size(values: int, owner: str = "the data") -> None:
    """Refuse inputs of this many values, if that is too many. `owner` is the file, model or problem that has them."""
    INPUT_VALUES.check(values, f"one input of {owner} has", "use smaller inputs, with one input a row")
