"""The normalisation that comes between the noise and the model."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from nnrare.support.errors import InputError

Normalization = tuple[float | Sequence[float], float | Sequence[float]]


def flat_normalization(normalize: Normalization | None, input_shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The mean and the deviation of each feature, as float64 [features] on the CPU, in the data's order.

    Each may be given as one number, one for each channel, or one for each feature. None changes nothing.
    """
    try:
        given_mean, given_std = (0.0, 1.0) if normalize is None else normalize
        mean, std = (torch.as_tensor(part, dtype=torch.float64, device="cpu") for part in (given_mean, given_std))
    except (TypeError, ValueError) as error:
        raise InputError(f"normalize is {normalize!r}; give a mean and a deviation, as in 0.5,0.5") from error
    if not (mean.isfinite().all() and std.isfinite().all() and std.all()):
        raise InputError("normalize needs a finite mean and a finite deviation other than 0, as in 0.5,0.5")
    return _per_feature(mean, tuple(input_shape)), _per_feature(std, tuple(input_shape))


def _per_feature(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    values, features = values.detach().flatten(), math.prod(shape)
    if len(values) in (1, features):
        return values.expand(features).clone()
    if len(shape) > 1 and len(values) == shape[0]:
        return values.repeat_interleave(features // shape[0])
    if len(shape) > 1 and len(values) == shape[-1]:
        return values.repeat(features // shape[-1])
    raise InputError(
        f"normalize has {len(values)} values, which does not suit inputs of shape {'x'.join(map(str, shape))}; "
        "give one value, one for each channel of the first or last axis, or one for each feature"
    )
