"""One module for each way that a model can arrive."""

from nnrare.support.errors import InputError


def require_trust(trust: bool, what: str) -> None:
    if not trust:
        raise InputError(f"{what}, and loading that can run code; pass --trust if you trust the file, or use ONNX")
