"""Finding how a model wants its input, and that it is then a fixed function of each input alone."""

import torch
from torch import Tensor, nn

from nnrare.networks.layout import Shape, candidate_layouts, dimensions
from nnrare.networks.probes import agree, tolerance_for
from nnrare.networks.runner import Runner, input_dtypes, stored_dtypes
from nnrare.support.arrays import widest
from nnrare.support.errors import InputError
from nnrare.support.text import cause


def find_runner(
    module: nn.Module, shape: Shape, x: Tensor, dtype: torch.dtype, flattens: bool = False
) -> tuple[Runner, Tensor]:
    """The first layout and type in which the module scores each of the probes x by itself, and those scores."""
    if dtype == torch.float64 != widest(x.device) and not stored_dtypes(module):
        raise InputError(f"{x.device.type} has no float64, which this input is in; pass --device cpu")
    dtypes, errors, refusal = input_dtypes(module, dtype), [], None
    own = next(iter(stored_dtypes(module)), torch.float32)
    for layout in candidate_layouts(shape, getattr(module, "declared_shape", None)):
        # Once a model has run but failed `_require_function`, only layouts with the time axis first are still tried.
        for each in dtypes if not refusal or layout.time_first else ():
            runner = Runner(module, layout, each, flattens=flattens)
            try:
                outputs = runner(x)
            except Exception as error:
                errors.append((runner.dtype, error))
                continue
            try:
                _require_function(runner, x, outputs)
            except InputError as error:
                refusal = refusal or error
                break
            errors, refusal = [], None  # their tracebacks would keep every caller's variables alive
            return runner, outputs
    if refusal:
        raise InputError(f"{refusal}{_sequence_hint(module)}") from refusal.__cause__
    # An InputError means that the model ran, which says more than the layouts and the types that it rejected.
    failure = min(errors, key=lambda each: (not isinstance(each[1], InputError), each[0] != own))[1]
    raise InputError(
        f"the model does not score a batch of inputs of shape {dimensions(shape)}{_first_layer(module)}: "
        f"{cause(failure)}; check that the data suits the model, and that it takes any batch size"
        f"{_sequence_hint(module)}"
    ) from failure


def _sequence_hint(module: nn.Module) -> str:
    layer = next((each for each in module.modules() if getattr(each, "batch_first", True) is False), None)
    if layer is None:
        return ""
    return f". Its {type(layer).__name__} reads the first axis as time; if that is the batch, give it batch_first=True"


def _first_layer(module: nn.Module) -> str:
    for layer in module.modules():
        if isinstance(layer, nn.Linear):
            return f" (its first layer takes {layer.in_features} values)"
        if isinstance(layer, nn.Conv2d):
            return f" (its first layer takes {layer.in_channels}xHxW)"
    return ""


def _require_function(runner: Runner, x: Tensor, outputs: Tensor) -> None:
    if not outputs.is_floating_point():
        raise InputError(f"the model returns {outputs.dtype} values; make it return a floating-point score a class")
    tolerance = tolerance_for(runner.dtype)
    if not agree(runner(x), outputs, tolerance):
        raise InputError(
            "the model gives different scores for the same input; "
            "turn its randomness off in evaluation mode, as in F.dropout(x, training=self.training)"
        )
    try:
        apart = torch.cat([runner(x[:1]), runner(x[1:])])
    except Exception as error:
        raise InputError(f"the model fails on some batch sizes ({cause(error)}); make it take any") from error
    if not agree(apart, outputs, tolerance):
        raise InputError(
            "the model's scores for an input depend on the rest of the batch; look for a softmax or a mean over "
            "dimension 0, batch normalisation without running statistics, or dynamic quantisation"
        )
