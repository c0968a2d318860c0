"""timm:NAME, timm:OWNER/NAME on the hub, or timm:FOLDER."""

import difflib
import math
from dataclasses import replace
from typing import Any

from nnrare.networks.hubs.pretrained import HubRequest, Preset, Pretrained, check_preset
from nnrare.support.errors import InputError
from nnrare.support.framing import Framing
from nnrare.support.lazy import extra


def load(request: HubRequest) -> Pretrained:
    timm, name = extra("timm", "timm", request.source), request.name
    if request.folder or "/" in name:
        name = f"local-dir:{request.folder}" if request.folder else f"hf-hub:{name}"
    elif name not in (known := timm.list_pretrained()) and (not timm.is_model(name) or "." in name):
        near = difflib.get_close_matches(name, known, 1)
        remedy = f"did you mean timm:{near[0]}?" if near else "timm.list_pretrained() gives the names"
        raise InputError(f"timm has no model called {name}; {remedy}")
    with request.loading("pass timm:FOLDER, which holds its config.json and weights"):
        if request.weights:
            network, same = request.with_own_weights(lambda count=None: timm.create_model(name, num_classes=count))
        else:
            network, same = timm.create_model(name, pretrained=True), True
        if not network.num_classes:
            raise InputError(f"{request.source} gives features and has no classifier; name a model that has one")
        config = timm.data.resolve_model_data_config(network)
        preset = Preset(framing=_framing(config), mean=tuple(config["mean"]), std=tuple(config["std"]))
        check_preset(preset, timm.data.create_transform(**config), request.source)
        return Pretrained(network, _with_names(preset, network, timm) if same else preset)


def _framing(config: dict[str, Any]) -> Framing:
    channels, height, width = config["input_size"]
    scaled = math.floor(height / config["crop_pct"]), math.floor(width / config["crop_pct"])
    resize = scaled if config["crop_mode"] == "squash" else max(scaled)
    return Framing(resize=resize, crop=(height, width), interpolation=config["interpolation"], channels=channels)


def _with_names(preset: Preset, network: Any, timm: Any) -> Preset:
    if names := network.pretrained_cfg.get("label_names"):
        names = [names[key] for key in sorted(names, key=int)] if isinstance(names, dict) else names
        return replace(preset, class_names=tuple(map(str, names)))
    if subset := timm.data.infer_imagenet_subset(network):
        known = timm.data.ImageNetInfo(subset)
        return replace(preset, class_names=tuple(known.label_descriptions()), synsets=tuple(known.label_names()))
    return preset
