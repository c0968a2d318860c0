"""A library's model, with what its library says about its inputs and its classes."""

import logging
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn

from nnrare.networks.formats.weights import StateDict, load_weights_into
from nnrare.networks.runner import scores_in
from nnrare.support.errors import InputError, NnrareWarning
from nnrare.support.framing import Framing
from nnrare.support.text import cause

#: The range of a pretrained model's pixels, before they are normalised.
PIXEL_RANGE = (0.0, 1.0)

# An oblong test picture, and how far libraries' filters and roundings may move its pixels.
_PROBE_SIZE, _PROBE_TOLERANCE = (360, 480), 0.03


@dataclass(frozen=True, kw_only=True)
class Preset:
    """`mean` and `std` are for pixels in 0..1. `synsets` are the WordNet numbers of the classes, where known."""

    framing: Framing
    mean: tuple[float, ...]
    std: tuple[float, ...]
    class_names: tuple[str, ...] = ()
    synsets: tuple[str, ...] = ()


class Pretrained(nn.Module):
    """It takes normalised images, as its `network` does. An audit applies its `preset` unless told otherwise."""

    def __init__(self, network: nn.Module, preset: Preset) -> None:
        super().__init__()
        self.network, self.preset = network, preset

    def forward(self, x: Tensor) -> Tensor:
        return scores_in(self.network(x))


@dataclass(frozen=True)
class HubRequest:
    """What the user asked for.

    Attributes:
        source: all of it, such as "timm:resnet18.a1_in1k".
        weights: to use in place of the published ones, and their file.
    """

    source: str
    trust: bool = False
    weights: tuple[StateDict, Path] | None = None

    @property
    def name(self) -> str:
        return self.source.partition(":")[2]

    @property
    def folder(self) -> Path | None:
        """The local folder that it names, if it does."""
        path = Path(self.name).expanduser()
        if not path.is_dir() and self.name.startswith((".", "/", "~")):
            raise InputError(f"there is no folder {path} for {self.source}; check the path")
        return path if path.is_dir() else None

    def with_own_weights(self, build: Callable[..., nn.Module]) -> tuple[nn.Module, bool]:
        """The model with the user's weights, and whether it still has the published number of classes.

        Args:
            build: makes the architecture, perhaps with a number of classes.
        """
        assert self.weights is not None
        model, tensors = build(), self.weights[0].tensors
        name, head = [each for each in model.state_dict().items() if each[1].ndim > 1][-1]
        classes = next((len(tensor) for key, tensor in tensors.items() if f".{key}".endswith(f".{name}")), len(head))
        model = model if classes == len(head) else build(classes)
        load_weights_into(model, *self.weights)
        return model, classes == len(head)

    @contextmanager
    def loading(self, remedy: str) -> Iterator[None]:
        """Keep the libraries quiet, and give their failure in a line. `remedy` is for a machine that is offline."""
        silenced = logging.root.manager.disable
        logging.disable(logging.WARNING)
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            raise InputError(self._complaint(error, remedy)) from error
        finally:
            logging.disable(silenced)

    def _complaint(self, error: BaseException, remedy: str) -> str:
        causes: list[BaseException] = [error]
        while (deeper := causes[-1].__cause__ or causes[-1].__context__) and deeper not in causes:
            causes.append(deeper)
        statuses = {getattr(getattr(each, "response", None), "status_code", None) for each in causes}
        kinds = " ".join(kind.__name__ for each in causes for kind in type(each).__mro__)
        if "trust_remote_code" in str(error) and not self.trust:
            return f"{self.source} brings its own code, and loading it would run that; pass --trust if you trust it"
        if statuses & {401, 403, 404}:
            return f"the hub has no {self.name}, or keeps it private; check the name, or set HF_TOKEN"
        if any(word in kinds for word in ("Connect", "URLError", "Timeout", "Offline", "LocalEntryNotFound")):
            return (
                f"{self.source} is not in the cache, and could not be downloaded; connect to the network, or {remedy}"
            )
        return f"{self.source} could not be loaded ({cause(error)}); name an image classifier that its library loads"


def check_preset(preset: Preset, own: Callable[[Any], Tensor], source: str) -> None:
    """Warn if the library's `own` preprocessing of a Pillow image does anything that the preset does not."""
    from PIL import Image

    rows, columns = np.indices(_PROBE_SIZE) / np.reshape(_PROBE_SIZE, (2, 1, 1))
    waves = np.stack([rows, columns, (1 + np.sin(math.pi * (rows + 2 * columns))) / 2])
    pixels = np.rint(255 * waves).astype(np.uint8)
    image = Image.fromarray(pixels.transpose(1, 2, 0))
    theirs = np.asarray(own(image.convert("L") if len(preset.mean) == 1 else image))
    ours = preset.framing(pixels, source) / 255
    mean, std = (np.reshape(part, (-1, 1, 1)) for part in (preset.mean, preset.std))
    if theirs.shape != ours.shape or np.abs(theirs * std + mean - ours).max() > _PROBE_TOLERANCE:
        warnings.warn(
            f"{source} prepares its images in a way that nnrare does not reproduce, such as padding or swapping "
            f"channels, and they are only {preset.framing} here; prepare them yourself, and pass them as an array",
            NnrareWarning,
            stacklevel=2,
        )
