"""Pieces of one-line error messages."""

from nnrare.errors import InputError

# Enough for a shape mismatch or a missing name, and short enough to leave the remedy in sight.
_LONGEST_CAUSE = 200


def cause(error: BaseException) -> str:
    """Another library's exception, on one line."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    # TorchScript puts its own traceback first and the cause last.
    text = lines[-1] if lines and "TorchScript" in lines[0] else " ".join(lines)
    text = text.rstrip(".") or type(error).__name__
    return text if len(text) <= _LONGEST_CAUSE else text[:_LONGEST_CAUSE] + "…"


def dimensions(shape: tuple[int | None, ...]) -> str:
    return "x".join("?" if size is None else str(size) for size in shape) or "1"


def require_trust(trust: bool, what: str) -> None:
    if not trust:
        raise InputError(f"{what}, and loading that can run code; pass --trust if you trust the file, or use ONNX")
