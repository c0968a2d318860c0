"""Which library a model's name belongs to."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from nnrare.networks.formats import user_code
from nnrare.networks.hubs import from_timm, from_torchvision, from_transformers
from nnrare.networks.hubs.pretrained import HubRequest, Pretrained
from nnrare.support.errors import InputError

_LIBRARIES: dict[str, Callable[[HubRequest], Pretrained]] = {
    "timm": from_timm.load,
    "hf": from_transformers.load,
    "torchvision": from_torchvision.load,
}


def looks_named(source: object) -> bool:
    """By its form alone, without importing anything."""
    library, colon, _ = str(source).partition(":")
    return isinstance(source, str) and bool(colon) and library in _LIBRARIES and not os.path.exists(source)


def is_named(source: object) -> bool:
    """What a module really defines, such as torchvision:models.resnet18, stays a reference to code."""
    if not looks_named(source):
        return False
    if reference := user_code.parse(str(source)):
        with suppress(InputError), user_code.running(reference):
            user_code.find(reference)
            return False
    return True


def load_named(request: HubRequest) -> Pretrained:
    if not request.name:
        raise InputError("say which model, as in timm:resnet18.a1_in1k, hf:microsoft/resnet-50 or torchvision:resnet18")
    return _LIBRARIES[request.source.partition(":")[0]](request)


def local_files(source: str) -> list[Path]:
    """Those of the folder that a name stands for, if it does."""
    with suppress(InputError, OSError, RuntimeError):
        return sorted(folder.iterdir()) if (folder := HubRequest(source).folder) else []
    return []
