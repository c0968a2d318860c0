""".pt2 archives, from torch.export.save. Unless told otherwise, an export has its example's batch size built in."""

import io
import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, fx, nn

from nnrare.networks.batching import NEGLIGIBLE, Exported, Grouped, first_faithful, reference_outputs
from nnrare.networks.formats import require_trust
from nnrare.networks.probes import agree, tolerance_for
from nnrare.networks.runner import scores_in
from nnrare.support import limits
from nnrare.support.errors import InputError
from nnrare.support.text import cause

_RESHAPES = ("view", "reshape", "_unsafe_view")


class _ExportedProgram(nn.Module):
    """An exported graph without its checks of the input's shape.

    Args:
        rows: a batch size to replace by the real one wherever a reshape begins with it.
    """

    def __init__(self, archive: bytes, rows: int | None = None) -> None:
        super().__init__()
        self._arguments = (archive, rows)
        with _quiet():
            program = torch.export.load(io.BytesIO(archive))
            module = program.module(check_guards=False)
        module._forward_pre_hooks.clear()
        module._forward_pre_hooks_with_kwargs.clear()
        examples = [node.meta.get("val") for node in module.graph.find_nodes(op="placeholder")]
        self.examples = [(_open_shape(each), each.dtype) for each in examples if isinstance(each, Tensor)]
        for node in list(module.graph.nodes):
            if _name(node) == "_assert_tensor_metadata":
                module.graph.erase_node(node)
            elif _name(node) in _RESHAPES and node.args[1] and node.args[1][0] == rows:
                with module.graph.inserting_before(node):
                    batch = module.graph.call_method("size", (node.args[0], 0))
                node.update_arg(1, [batch, *node.args[1][1:]])
        module.recompile()
        self.program = module.requires_grad_(False)

    def forward(self, x: Tensor) -> Tensor:
        return scores_in(self.program(x))

    def train(self, mode: bool = True) -> "_ExportedProgram":
        # The program has its mode built in, and refuses the call.
        self.training = mode
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _ExportedProgram, self._arguments


def holds(path: Path, members: list[str]) -> bool:
    return any(name.endswith(("/archive_format", "exported_program.json")) for name in members)


def load(path: Path, trust: bool) -> nn.Module:
    require_trust(trust, f"{path} is an exported program")
    archive = path.read_bytes()
    try:
        program = _ExportedProgram(archive)
    except Exception as error:
        raise InputError(
            f"{path} cannot be loaded ({cause(error)}); export it again on the CPU with this release of PyTorch"
        ) from error
    if len(program.examples) != 1:
        raise InputError(f"{path} takes {len(program.examples)} inputs; export a model that takes one batch")
    (rows, *shape), dtype = program.examples[0]
    limits.check_input_size(math.prod(size or 1 for size in shape), str(path))
    if rows is None or None in shape:
        return Exported(program, tuple(shape), dtype)

    def candidates() -> Iterator[nn.Module]:
        yield program
        yield _ExportedProgram(archive, rows)
        yield Grouped(program, rows, vectorised=True)
        yield one_by_one

    one_by_one = Grouped(program, rows, vectorised=False)
    try:
        x, expected = reference_outputs(one_by_one, tuple(size for size in shape if size), dtype)
        return Exported(first_faithful(candidates(), lambda each: _reproduces(each, x, expected)), tuple(shape), dtype)
    except Exception as error:
        raise InputError(
            f"{path} does not give each input its own fixed scores ({cause(error)}); export it after model.eval()"
        ) from error


@torch.no_grad()
def _reproduces(graph: nn.Module, x: Tensor, expected: Tensor) -> bool:
    """Whether the graph gives the expected [n, width] outputs, both in a batch and for a single input."""
    batch = graph(x.clone())
    outputs = torch.cat([batch.reshape(len(batch), -1), graph(x[:1].clone()).reshape(1, -1)])
    return agree(outputs, torch.cat([expected, expected[:1]]), tolerance_for(x.dtype), NEGLIGIBLE)


def _name(node: fx.Node) -> str:
    return getattr(node.target, "__name__", "").partition(".")[0]


def _open_shape(example: Tensor) -> tuple[int | None, ...]:
    return tuple(size if isinstance(size, int) else None for size in example.shape)


@contextmanager
def _quiet() -> Iterator[None]:
    """torch logs a traceback for a file that it cannot read, before it raises."""
    logger = logging.getLogger("torch.export")
    disabled, logger.disabled = logger.disabled, True
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.disabled = disabled
