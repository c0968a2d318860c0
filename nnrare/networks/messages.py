"""Pieces of one-line error messages."""

from nnrare.support.errors import InputError


def dimensions(shape: tuple[int | None, ...]) -> str:
    return "x".join("?" if size is None else str(size) for size in shape) or "1"


def require_trust(trust: bool, what: str) -> None:
    if not trust:
        raise InputError(f"{what}, and loading that can run code; pass --trust if you trust the file, or use ONNX")
