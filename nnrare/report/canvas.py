"""A row of matplotlib panels saved to a file, without pyplot's global state."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nnrare.errors import InputError

#: Two of Okabe and Ito's colours, which stay apart under colour blindness.
BLUE, RED = "#0072B2", "#D55E00"
FIGURE_SUFFIXES = (".png", ".svg", ".pdf")

_DOTS_PER_INCH = 110


@contextmanager
def canvas(path: Path, widths: tuple[float, ...], height: float, *, share_y: bool = False) -> Iterator[list[Axes]]:
    """Panels of these widths and this height in inches, saved once they are drawn."""
    if path.suffix.lower() not in FIGURE_SUFFIXES:
        raise InputError(f"cannot save a figure as {path.name}; end its name in {', '.join(FIGURE_SUFFIXES)}")
    figure = Figure(figsize=(sum(widths), height), layout="constrained")
    row = list(figure.subplots(1, len(widths), squeeze=False, width_ratios=widths, sharey=share_y).flat)
    for axes in row:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    yield row
    try:
        figure.savefig(path, dpi=_DOTS_PER_INCH)
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}); choose another place") from error
