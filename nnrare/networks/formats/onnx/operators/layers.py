"""Matrix products, normalisation, attention, and the linear operators of scikit-learn's converter."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional


def gemm(
    a: Tensor,
    b: Tensor,
    c: Tensor | None = None,
    *,
    alpha: float = 1.0,
    beta: float = 1.0,
    transA: int = 0,
    transB: int = 0,
) -> Tensor:
    a, b = a.T if transA else a, b.T if transB else b
    if c is not None:
        return torch.addmm(c, a, b, alpha=alpha, beta=beta)
    return a @ b if alpha == 1 else alpha * (a @ b)


def batch_norm(
    x: Tensor, scale: Tensor, bias: Tensor, mean: Tensor, variance: Tensor, *, epsilon: float = 1e-5
) -> Tensor:
    return torch.batch_norm(x, scale, bias, mean, variance, False, 0.0, epsilon, False)


def layer_norm(
    x: Tensor, scale: Tensor, bias: Tensor | None = None, *, axis: int = -1, epsilon: float = 1e-5
) -> Tensor:
    shape = x.shape[axis:]
    return functional.layer_norm(x, shape, scale.expand(shape), None if bias is None else bias.expand(shape), epsilon)


def rms_norm(x: Tensor, scale: Tensor, *, axis: int = -1, epsilon: float = 1e-5) -> Tensor:
    return functional.rms_norm(x, list(x.shape[axis:]), eps=epsilon) * scale


def group_norm(x: Tensor, scale: Tensor, bias: Tensor, *, num_groups: int, epsilon: float = 1e-5) -> Tensor:
    # Until opset 21 the scale and the bias were given for each group.
    scale, bias = (each.repeat_interleave(x.shape[1] // len(each)) for each in (scale, bias))
    return functional.group_norm(x.contiguous(), num_groups, scale, bias, epsilon)


def instance_norm(x: Tensor, scale: Tensor, bias: Tensor, *, epsilon: float = 1e-5) -> Tensor:
    return group_norm(x, scale, bias, num_groups=x.shape[1], epsilon=epsilon)


def local_response(x: Tensor, *, size: int, alpha: float = 1e-4, beta: float = 0.75, bias: float = 1.0) -> Tensor:
    return functional.local_response_norm(x.contiguous(), size, alpha, beta, bias)


def attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    mask: Tensor | None = None,
    *,
    is_causal: int = 0,
    scale: float | None = None,
    q_num_heads: int | None = None,
    kv_num_heads: int | None = None,
) -> Tensor:
    joined = query.ndim == 3
    if joined:
        query = query.unflatten(2, (q_num_heads, -1)).transpose(1, 2)
        key, value = (each.unflatten(2, (kv_num_heads, -1)).transpose(1, 2) for each in (key, value))
    result = functional.scaled_dot_product_attention(
        query, key, value, mask, is_causal=bool(is_causal), scale=scale, enable_gqa=query.shape[1] != key.shape[1]
    )
    return result.transpose(1, 2).flatten(2) if joined else result


def linear_classifier(x: Tensor, coefficients: Tensor, intercepts: Tensor) -> tuple[None, Tensor]:
    """The first output, the predicted label, is never a score."""
    return None, functional.linear(x.to(coefficients.dtype), coefficients.reshape(len(intercepts), -1), intercepts)


def lp_normalization(x: Tensor, *, axis: int = -1, p: int = 2) -> Tensor:
    return _divided(x, torch.linalg.vector_norm(x, p, axis, keepdim=True))


def normalizer(x: Tensor, *, norm: str = "MAX") -> Tensor:
    if norm == "MAX":
        return _divided(x, x.amax(-1, keepdim=True))
    return lp_normalization(x, p={"L1": 1, "L2": 2}[norm])


def _divided(x: Tensor, norm: Tensor) -> Tensor:
    """A row whose norm is zero stays as it is."""
    return x / norm.masked_fill(norm == 0, 1)


OPERATORS: dict[str, Callable[..., Any]] = {
    "Attention": attention,
    "BatchNormalization": batch_norm,
    "Einsum": lambda *parts, equation: torch.einsum(equation, *parts),
    "Gemm": gemm,
    "GroupNormalization": group_norm,
    "InstanceNormalization": instance_norm,
    "LRN": local_response,
    "LayerNormalization": layer_norm,
    "LinearClassifier": linear_classifier,
    "LpNormalization": lp_normalization,
    "MatMul": lambda a, b: a @ b,
    "Normalizer": normalizer,
    "RMSNormalization": rms_norm,
    "Scaler": lambda x, offset, scale: ((x - offset) * scale).to(scale.dtype),
}
