"""hf:OWNER/NAME on Hugging Face's hub, or hf:FOLDER."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from nnrare.networks.formats.weights import load_weights_into
from nnrare.networks.hubs.pretrained import HubRequest, Preset, Pretrained, check_preset
from nnrare.support.errors import InputError
from nnrare.support.framing import Framing
from nnrare.support.lazy import extra

# From this size on, ConvNeXt's processor squashes an image instead of cropping it.
_SQUASHED_FROM = 384


def load(request: HubRequest) -> Pretrained:
    library, place = extra("transformers", "hf", request.source), str(request.folder or request.name)
    with request.loading("pass hf:FOLDER, as save_pretrained writes it"), _without_bars(library):
        config = library.AutoConfig.from_pretrained(place, trust_remote_code=request.trust)
        if config.model_type == "timm_wrapper":
            raise InputError(f"{request.name} is one of timm's models; pass timm:{request.name}")
        # A config may name an attention kernel, which would be fetched from the hub and run.
        network, loaded = library.AutoModelForImageClassification.from_pretrained(
            place,
            trust_remote_code=request.trust,
            attn_implementation="eager",
            dtype=torch.float32,
            output_loading_info=True,
        )
        if request.weights:
            load_weights_into(network, *request.weights)
        elif missing := sorted(loaded["missing_keys"]):
            raise InputError(
                f"{request.source} has no trained weights for {missing[0]}, so its answers would be random; "
                "name a model that was trained to classify"
            )
        processor = library.AutoImageProcessor.from_pretrained(place, trust_remote_code=request.trust)
        preset = _preset(processor, network.config)
        check_preset(preset, partial(_processed, processor), request.source)
    return Pretrained(network, preset)


def _preset(processor: Any, config: Any) -> Preset:
    """Processors scale and shift in several ways, so the normalisation is read off black and white."""
    from PIL import Image

    channels = getattr(config, "num_channels", 3)
    plain = (Image.new("L", (256, 256), level).convert("L" if channels == 1 else "RGB") for level in (0, 255))
    black, white = (_processed(processor, image).flatten(1).median(1).values.double() for image in plain)
    mean, std = (tuple(round(value, 6) for value in (top / (white - black)).tolist()) for top in (-black, 1))
    names = tuple(str(config.id2label[number]) for number in sorted(config.id2label))
    unnamed = all(name.startswith("LABEL_") for name in names)
    return Preset(
        framing=_framing(processor.to_dict(), channels), mean=mean, std=std, class_names=() if unnamed else names
    )


def _framing(stored: dict[str, Any], channels: int) -> Framing:
    from PIL import Image

    resize: Any = _size(stored.get("size")) if stored.get("do_resize", True) else None
    crop: Any = _size(stored.get("crop_size")) if stored.get("do_center_crop") else None
    if isinstance(resize, int) and stored.get("crop_pct") and not crop:
        is_cropped = resize < _SQUASHED_FROM
        resize, crop = (int(resize / stored["crop_pct"]), resize) if is_cropped else ((resize, resize), None)
    interpolation = Image.Resampling(stored.get("resample", Image.Resampling.BILINEAR)).name.lower()
    crop = (crop, crop) if isinstance(crop, int) else crop
    return Framing(resize=resize, crop=crop, interpolation=interpolation, channels=channels)


def _size(stored: Any) -> int | tuple[int, int] | None:
    if not isinstance(stored, dict):
        return stored
    return (stored["height"], stored["width"]) if stored.get("height") else stored.get("shortest_edge")


def _processed(processor: Any, image: Any) -> Tensor:
    return processor(images=image, return_tensors="pt")["pixel_values"][0]


@contextmanager
def _without_bars(library: Any) -> Iterator[None]:
    bars, shown = library.utils.logging, library.utils.logging.is_progress_bar_enabled()
    bars.disable_progress_bar()
    try:
        yield
    finally:
        if shown:
            bars.enable_progress_bar()
