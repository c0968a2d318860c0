"""Fixed random inputs for finding out what a model does, and the test of whether two runs agree."""

import torch
from torch import Tensor

# Not 1, 3 or 4, so that a batch is never mistaken for the channels of one image.
PROBE_ROWS = 5
# Spreads that span small features, normalised images and raw 0..255 pixels.
WIDE_SCALES = (0.1, 3.0, 100.0)
# float32 sums taken in another order differ by about 1e-6 of the scores' size, and depth multiplies that.
TOLERANCE = 1e-3
HALF_TOLERANCE = 5e-2


def unit_probe(shape: tuple[int, ...], rows: int = PROBE_ROWS) -> Tensor:
    """[rows, *shape] values in 0..1, which every model should accept."""
    return torch.rand(rows, *shape, generator=torch.Generator().manual_seed(0), device="cpu", dtype=torch.float32)


def wide_probe(shape: tuple[int, ...], rows: int = PROBE_ROWS) -> Tensor:
    """[rows, *shape] values of both signs, on each of the wide scales in turn."""
    draws = torch.randn(rows, *shape, generator=torch.Generator().manual_seed(1), device="cpu", dtype=torch.float32)
    return torch.stack([draw * WIDE_SCALES[row % len(WIDE_SCALES)] for row, draw in enumerate(draws)])


def tolerance_for(dtype: torch.dtype) -> float:
    return HALF_TOLERANCE if dtype.itemsize < 4 else TOLERANCE


def agree(first: Tensor, second: Tensor, tolerance: float = TOLERANCE, negligible: float = 0.0) -> bool:
    """Whether two [rows, ...] results are equal up to rounding, judged against the size of each row."""
    if first.shape != second.shape:
        return False
    first, second = (result.detach().cpu().double().reshape(len(result), -1) for result in (first, second))
    size = second.nan_to_num(0.0, 0.0, 0.0).abs().amax(dim=1, keepdim=True)
    # A row whose terms happen to cancel keeps the rounding error of a typical row.
    close = (first - second).abs() <= tolerance * size.clamp_min(size.median() / 10) + negligible
    return bool((close | (first == second) | (first.isnan() & second.isnan())).all())
