"""An input and its failures as captioned RGB images."""

from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps

from nnrare.study.pictures import Pictures

# An image up to this size is enlarged as squares, and a larger one is smoothed.
_LARGEST_ICON = 96


@dataclass(frozen=True)
class Panel:
    """A title, and bytes [height, width, 3]."""

    title: str
    pixels: np.ndarray

    @property
    def style(self) -> str:
        return "photograph" if max(self.pixels.shape) > _LARGEST_ICON else "pixels"


def panels(pictures: Pictures) -> list[Panel]:
    """The input, then those of its nearest failure, a typical failure and the pixels that matter that are known."""
    x, influence = pictures.input, pictures.influence
    black, white = (0.0, 1.0) if x.min() >= -0.01 and x.max() <= 1.01 else (x.min(), x.max())

    def shown(values: np.ndarray) -> np.ndarray:
        levels = np.clip((values - black) / (white - black or 1), 0, 1)
        return np.broadcast_to(np.rint(255 * levels).astype(np.uint8), (*values.shape[:2], 3))

    found = [Panel("input", shown(x))]
    if pictures.nearest is not None and pictures.nearest.any():
        found.append(Panel("nearest failure", shown(x + pictures.nearest)))
    if pictures.typical is not None:
        found.append(Panel("typical failure", shown(x + pictures.typical)))
    if influence is not None and influence.any():
        # In colour, each pixel shows the channel that moves most.
        signed = np.take_along_axis(influence, np.abs(influence).argmax(2)[..., None], 2)[..., 0]
        colours = colormaps["RdBu_r"](0.5 + 0.5 * signed / np.abs(signed).max(), bytes=True)
        found.append(Panel("pixels that matter", colours[..., :3]))
    return found


def telling_features(pictures: Pictures, count: int) -> np.ndarray:
    """The features of a flat input that failures move most, the most first."""
    influence = pictures.input if pictures.influence is None else pictures.influence
    return np.argsort(-np.abs(influence), kind="stable")[:count]
