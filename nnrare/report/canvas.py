"""A row of matplotlib panels saved to a file, without pyplot's global state."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nnrare.support.errors import InputError
from nnrare.support.writing import replacing

#: Okabe and Ito's colours, which stay apart under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, RED = COLOURS[:2]
FIGURE_SUFFIXES = (".png", ".svg", ".pdf")
DOTS_PER_INCH = 110


@contextmanager
def canvas(path: Path, widths: tuple[float, ...], height: float, *, share_y: bool = False) -> Iterator[list[Axes]]:
    """Panels of these widths and this height in inches, saved once they are drawn."""
    if path.suffix.lower() not in FIGURE_SUFFIXES:
        raise InputError(f"cannot save a figure as {path.name}; end its name in {', '.join(FIGURE_SUFFIXES)}")
    figure = Figure(figsize=(sum(widths), height), layout="constrained")
    row = list(figure.subplots(1, len(widths), squeeze=False, width_ratios=widths, sharey=share_y).flat)
    for axes in row:
        tidy(axes)
    yield row
    save_figure(figure, path)


def save_figure(figure: Figure, path: Path) -> None:
    with replacing(path, binary=True) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=DOTS_PER_INCH)


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
