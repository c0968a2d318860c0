"""A problem is an input law and a batched score that fails at 0 or above."""

import itertools
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnrare.laws import STANDARD_NORMAL, Law, as_law
from nnrare.support.arrays import Array, narrowed, widest
from nnrare.support.devices import CPU
from nnrare.support.errors import InputError
from nnrare.support.limits import check_input_size
from nnrare.support.precision import beside_float64, half_step
from nnrare.support.stream import Stream

# What a score is taken to cost, in multiply-adds for each element, when nothing is known of it.
_UNKNOWN_COST = 1000


class Problem:
    """The event `score(x) >= 0` (or NaN), where x has `dim` elements drawn from `law`.

    Args:
        score: maps a tensor [n, dim] to [n]. It may instead give [n, branches], failing when any branch does;
            naming the branches helps the searches. Gradients are used if torch can follow them. It is given float64
            if it takes that, and a NumPy array if it takes no tensor.
        law: an nnrare law, a frozen scipy.stats law, or a sequence of those and of constants, in the elements' order.
    """

    #: The class that each branch stands for, if this is a classifier.
    rivals: tuple[int, ...] | None = None
    #: Where the score must run, if it has been placed already.
    device: torch.device | None = None
    #: Whether the score is given float64 even where the law's values are float32.
    widens = True
    #: Known once the problem is placed.
    differentiable = False
    #: Whether the score moves in steps with some draws, so that a gradient shows at best their average effect.
    stepwise = False
    #: The few draws that each act on a whole input, as an angle does, among many that each do little.
    decisive: tuple[int, ...] = ()
    #: How many failures a result keeps in `Examples.sample`.
    sample_size = 0

    def __init__(self, score: Callable[[Any], Any], law: Any, dim: int) -> None:
        if not callable(score):
            raise InputError(f"score must be a function from a tensor [n, dim] to [n], not a {type(score).__name__}")
        self._score = score
        self._define(law, dim)

    def _define(self, law: Any, dim: int) -> None:
        """The rest of the constructor, for a subclass that has its own `score` or `margins`."""
        if not isinstance(dim, Integral) or dim < 1:
            raise InputError(f"dim must be a whole number, 1 or more, not {dim!r}")
        self.law: Law = as_law(law)
        #: The law before any clipping or reduction.
        self.noise: Law = self.law
        self.dim: int = int(dim)
        check_input_size(self.dim, "the problem")
        self.law.check(self.dim)
        #: The law's, unless this is a view of such a problem in the normal space.
        self.heavy_tailed: bool = self.law.heavy_tailed
        #: Multiply-adds for one evaluation, which set the default budget.
        self.cost: float = _UNKNOWN_COST * self.dim
        #: The values that one gradient keeps in memory.
        self.activations: int = self.dim
        self._dtype: torch.dtype = torch.float32
        self._takes_arrays: bool = False
        self._answers_float32: bool = False
        self._placed_on: torch.device | None = None

    def score(self, x: Any) -> Any:
        return self._score(x)

    @property
    def exact(self) -> float | None:
        """The probability, where it is known without sampling."""
        return None

    @property
    def impossible(self) -> bool:
        """Whether it is proved that no value of the law fails."""
        return False

    @property
    def dtype(self) -> torch.dtype:
        """The type that the user's function works in: the one it is given, unless it answers in float32."""
        return torch.float32 if self._answers_float32 and self._dtype == torch.float64 else self._dtype

    def margins(self, x: Tensor) -> Tensor:
        """Map x [n, dim] to float32 [n, branches]."""
        return narrowed(self._unrounded(x))

    def own_margins(self, x: Tensor) -> Tensor:
        """The margins by the user's function itself, where `margins` runs a faster form that rounds differently."""
        return self.margins(x)

    def place(self, device: torch.device) -> None:
        """Find out what the score takes on this device, and whether it has gradients."""
        if self._placed_on == device:
            return
        needs_float64 = self._probe(CPU).dtype == torch.float64
        if needs_float64 and widest(device) != torch.float64:
            raise InputError(f"{device.type} has no float64, which the law {self.law.spec} needs; use the cpu")
        x = self._probe(device)
        self._find_argument(x, (torch.float64, torch.float32)[:: 1 if self.widens or needs_float64 else -1])
        self.differentiable, self._placed_on = self._has_gradient(x), device

    @property
    def in_normal_space(self) -> "Problem":
        """The same event, as a function of the standard normals beneath the law."""
        return self if self.law is STANDARD_NORMAL else _NormalView(self)

    @property
    def for_tilting(self) -> "Problem":
        """The same event, under a law that can be tilted: this one if it can, or else the normals beneath it."""
        return self if self.law.tiltable else self.in_normal_space

    @property
    def posed(self) -> "Problem":
        """The problem of which this is a view with the same margins, or else this one."""
        return self

    def own_values(self, x: Tensor) -> Tensor:
        """x as values of `posed`."""
        return x

    def examples(self, x: Tensor) -> Tensor:
        """The law's values as a result shows them."""
        return x

    def unreduced(self, x: Tensor, stream: Stream) -> "tuple[Problem, Tensor]":
        """The problem that calls the user's own function, and draws of its law that stand for these of this one's."""
        return self, x

    def margin_rounding(self, x: Tensor, exact: Array) -> Array | float:
        """How far the margins of x lie from those of its `exact` values in float64, as far as that can be seen."""
        both = None if self._takes_arrays else beside_float64(self._unrounded, x, exact)
        return 0.0 if both is None else np.abs(both[0] - both[1])

    def input_rounding(self, x: Array) -> Array:
        """The most by which each of these values is rounded on its way to the user's function."""
        return half_step(x, self.dtype)

    def _unrounded(self, x: Tensor) -> Tensor:
        # A copy, since a user's score may write into it.
        given = x.to(CPU if self._takes_arrays else x.device, copy=True).to(self._dtype)
        values = self.score(given.numpy() if self._takes_arrays else given)
        if not isinstance(values, Tensor):
            values = torch.from_numpy(np.array(values))
        if values.dtype == torch.bool:
            raise InputError("score gave True and False; give a number that rises towards failure and is 0 there")
        if len(x) == 1 and values.ndim < 2:  # a score that squeezes its result has lost the batch's axis
            values = values.reshape(1, -1)
        if values.ndim not in (1, 2) or len(values) != len(x):
            raise InputError(f"score must map shape {list(x.shape)} to [{len(x)}], but gave {list(values.shape)}")
        return (values if values.device == x.device else narrowed(values).to(x.device)).reshape(len(x), -1)

    def _probe(self, device: torch.device) -> Tensor:
        """A few values, in a count that cannot be mistaken for the dimension."""
        z = Stream("probe", device=CPU).normal(self.dim + 1 if self.dim < 4 else 3, self.dim)
        return self.law.from_normal(z.to(device))

    def _find_argument(self, x: Tensor, dtypes: tuple[torch.dtype, ...]) -> None:
        """Settle on the first kind of argument that the score takes, or raise what it does for a float32 tensor."""
        ran = None
        for self._takes_arrays, self._dtype in itertools.product((False, True), dtypes):
            try:
                with torch.no_grad():
                    self._answers_float32 = self._unrounded(x).dtype == torch.float32
                return
            except Exception as error:
                # An InputError means that the score ran, which says more than the arguments that it rejected.
                ran = ran or (isinstance(error, InputError) and (self._takes_arrays, self._dtype))
        self._takes_arrays, self._dtype = ran or (False, torch.float32)
        self.margins(x)

    def _has_gradient(self, x: Tensor) -> bool:
        try:
            with torch.enable_grad():
                leaf = x.clone().requires_grad_()
                torch.autograd.grad(self.margins(leaf).sum(), leaf)
        except Exception:
            return False
        return True


class View(Problem):
    """A problem derived from another, with its dimension and cost."""

    def __init__(self, problem: Problem, law: Law) -> None:
        self._define(law, problem.dim)
        self._problem, self.cost, self.differentiable = problem, problem.cost, problem.differentiable
        self.stepwise, self.decisive, self.sample_size = problem.stepwise, problem.decisive, problem.sample_size


class _NormalView(View):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, STANDARD_NORMAL)
        self.rivals = problem.rivals

    @property
    def posed(self) -> Problem:
        return self._problem

    def margins(self, x: Tensor) -> Tensor:
        return self._problem.margins(self.own_values(x))

    def own_values(self, x: Tensor) -> Tensor:
        return self._problem.law.from_normal(x)
