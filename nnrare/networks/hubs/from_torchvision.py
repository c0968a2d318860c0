"""torchvision:NAME, or torchvision:NAME.WEIGHTS for other than its default weights."""

import contextlib
import difflib
import io
from typing import Any

from torch import nn

from nnrare.networks.hubs.pretrained import HubRequest, Preset, Pretrained, check_preset
from nnrare.support.errors import InputError
from nnrare.support.framing import Framing

# Options that torchvision sets only when it loads the published weights itself.
_AS_PUBLISHED = {name: {"transform_input": True, "init_weights": False} for name in ("googlenet", "inception_v3")}


def load(request: HubRequest) -> Pretrained:
    from torchvision import models

    name, _, version = request.name.partition(".")
    if (name := name.lower()) not in (known := models.list_models(models)):
        near = difflib.get_close_matches(name, known, 1)
        remedy = f"did you mean torchvision:{near[0]}?" if near else "torchvision.models.list_models() gives the names"
        raise InputError(f"torchvision has no classifier called {name}; {remedy}")
    versions = models.get_model_weights(name).__members__
    if (published := versions.get(version.upper() or "DEFAULT")) is None:
        raise InputError(f"torchvision's {name} has no weights called {version}; choose from {', '.join(versions)}")
    own = published.transforms()

    def build(classes: int = len(published.meta["categories"])) -> nn.Module:
        size: dict[str, Any] = {"image_size": own.crop_size[0]} if name.startswith("vit_") else {}
        return models.get_model(name, num_classes=classes, **_AS_PUBLISHED.get(name, size))

    with request.loading(f"fetch {published.url} and pass it with --weights"):
        if request.weights:
            network, same = request.with_own_weights(build)
        else:
            with contextlib.redirect_stdout(io.StringIO()):
                network, same = models.get_model(name, weights=published), True
    side = own.crop_size[0]
    preset = Preset(
        framing=Framing(
            resize=own.resize_size[0], crop=(side, side), interpolation=own.interpolation.value, channels=3
        ),
        mean=tuple(own.mean),
        std=tuple(own.std),
        class_names=tuple(published.meta["categories"]) if same else (),
    )
    check_preset(preset, own, request.source)
    return Pretrained(network, preset)
