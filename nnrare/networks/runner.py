"""Calling a private copy of the user's module on flat rows, whatever it takes and returns."""

import copy
import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from nnrare.networks.first_layer import FastFirstLayer
from nnrare.networks.layout import Layout, dimensions
from nnrare.networks.scripted import Scripted
from nnrare.support.errors import InputError
from nnrare.support.text import cause

_SCORE_NAMES = ("logits", "scores")


@dataclass(frozen=True)
class Runner:
    """A module with the arrangement and the type of its input.

    Attributes:
        copy_input: the module writes into its input, so it is given a copy.
        context: entered around each call.
        cudnn_gradients: False turns cuDNN off for gradients, which its recurrent layers lack in evaluation mode.
        convolves: it has the kernels of two-dimensional convolutions.
        flattens: an input's outputs may have several axes, as a denoiser's do.
    """

    module: nn.Module
    layout: Layout
    dtype: torch.dtype
    copy_input: bool = True
    context: Callable[[], AbstractContextManager[Any]] = nullcontext
    cudnn_gradients: bool = True
    convolves: bool = False
    flattens: bool = False

    def __call__(self, x: Tensor) -> Tensor:
        """Map [n, features] to the model's own [n, width] outputs."""
        batch = self.layout(x.to(self.dtype, copy=self.copy_input))
        with self.context(), self._for_gradients(x) if x.requires_grad else nullcontext():
            output = scores_in(self.module(batch))
        # A model that squeezes its result loses the batch axis along with the others when there is one input.
        shape = output.shape if len(x) == 1 else output.shape[1:]
        is_row = self.flattens or sum(size != 1 for size in shape) <= 1
        if (len(x) > 1 and output.shape[:1] != (len(x),)) or not is_row:
            raise InputError(f"it returned shape {dimensions(output.shape)} for {len(x)} inputs, not one row for each")
        return output.reshape(len(x), -1)

    def _for_gradients(self, x: Tensor) -> AbstractContextManager[Any]:
        if x.is_cpu:
            return FastFirstLayer() if self.convolves else nullcontext()
        return nullcontext() if self.cudnn_gradients else _without_cudnn()


def scores_in(output: Any) -> Tensor:
    """The tensor of scores in whatever a model returned."""
    if isinstance(output, Tensor):
        return output
    for name in _SCORE_NAMES:
        found = output.get(name) if isinstance(output, Mapping) else getattr(output, name, None)
        if isinstance(found, Tensor):
            return found
    parts = output.values() if isinstance(output, Mapping) else output if isinstance(output, list | tuple) else ()
    tensors = [part for part in parts if isinstance(part, Tensor) and part.is_floating_point() and part.ndim]
    rows = [tensor for tensor in tensors if tensor.ndim <= 2] or tensors
    if len(rows) != 1:
        raise InputError(
            f"it returned a {type(output).__name__} with {len(rows)} tensors that could be the scores, "
            "so wrap it in a module that returns only them"
        )
    return rows[0]


def unwrapped(model: nn.Module) -> nn.Module:
    """The module itself, in a form that can be copied."""
    if not isinstance(model, nn.Module):
        raise InputError(f"the model is a {type(model).__name__}; pass a torch.nn.Module, or use nnrare.load_model")
    # These wrappers choose devices and compile for each batch size, and neither changes the scores.
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        model = model.module
    model = getattr(model, "_orig_mod", model)
    if isinstance(model, torch.jit.ScriptModule):
        model = Scripted(model)
    return model


def frozen_copy(model: nn.Module, device: torch.device) -> nn.Module:
    """A copy on the device, in evaluation mode, whose parameters take no gradients."""
    # deepcopy refuses tensors with a history, which weight normalisation and cached activations leave on modules.
    computed = {
        id(value): value.detach().clone()
        for module in model.modules()
        for value in vars(module).values()
        if isinstance(value, Tensor) and not value.is_leaf
    }
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            module = copy.deepcopy(model, computed).to(device)
            # Tensors that are plain attributes are neither parameters nor buffers, so `to` passes them over.
            for attributes in map(vars, module.modules()):
                attributes |= {
                    name: value.to(device) for name, value in attributes.items() if isinstance(value, Tensor)
                }
    except Exception as error:
        raise InputError(
            f"the model cannot be copied to {device} ({cause(error)}); "
            "choose another --device, or remove what cannot be copied from the module"
        ) from error
    for parameter in module.parameters():
        if not isinstance(parameter, nn.UninitializedParameter):
            parameter.detach_()
    return evaluating(module)


def evaluating(module: nn.Module) -> nn.Module:
    # An exported program has its mode built in, and refuses the call.
    with suppress(NotImplementedError):
        module.eval()
    return module


def input_dtypes(module: nn.Module, given: torch.dtype) -> list[torch.dtype]:
    """The types to try the module on, for an input of the `given` type. float64 comes first if either side has it."""
    declared = getattr(module, "input_dtype", None)
    if isinstance(declared, torch.dtype):
        return [declared]
    own = stored_dtypes(module)
    wide = [torch.float64] * (torch.float64 in (given, *own))
    return list(dict.fromkeys([*wide, *own[:1], torch.float32, torch.float64]))


def stored_dtypes(module: nn.Module) -> list[torch.dtype]:
    tensors = itertools.chain(module.parameters(), module.buffers())
    return [tensor.dtype for tensor in tensors if tensor.is_floating_point()]


@contextmanager
def _without_cudnn() -> Iterator[None]:
    before, torch.backends.cudnn.enabled = torch.backends.cudnn.enabled, False
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = before
