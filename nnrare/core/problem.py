"""A problem is an input law and a batched score that fails at 0 or above."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from nnrare.core.result import Estimate
from nnrare.laws import STANDARD_NORMAL, Law, as_law
from nnrare.support.arrays import Array, narrowed, widest
from nnrare.support.devices import CPU
from nnrare.support.errors import InputError
from nnrare.support.limits import check_input_size
from nnrare.support.precision import half_step, in_float64, type_name
from nnrare.support.stream import Stream

if TYPE_CHECKING:
    from nnrare.core.run import Run
    from nnrare.estimators.base import Estimator
    from nnrare.proof.exact import ExactSearch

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

    def __init__(self, score: Callable[[Tensor], Any], law: Any, dim: int) -> None:
        if not callable(score):
            raise InputError(f"score must be a function from a tensor [n, dim] to [n], not a {type(score).__name__}")
        if not isinstance(dim, Integral) or dim < 1:
            raise InputError(f"dim must be a whole number, 1 or more, not {dim!r}")
        self.score: Callable[[Any], Any] = score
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
        self._dtype: torch.dtype = torch.float32
        self._takes_arrays: bool = False
        self._differentiable: bool | None = None
        self._prepared_on: torch.device | None = None

    @property
    def exact(self) -> float | None:
        """The probability, where it is known without sampling."""
        return None

    @property
    def differentiable(self) -> bool:
        return bool(self._differentiable)

    @property
    def impossible(self) -> bool:
        """Whether it is proved that no value of the law fails."""
        return False

    @property
    def exact_search(self) -> "tuple[ExactSearch, float] | None":
        """For Gaussian noise through a ReLU network: its exact search, and sigma in that search's units.

        The problem's law is then the standard normal, on the search's own coordinates.
        """
        return None

    def dominating_tilts(self, count: int, ratio: float | None) -> Array | None:
        """Tilts [k, dim] of `for_tilting.law` to the dominating points, most significant first, if they are known.

        There are at most `count`, and they end before the first whose rate is over `ratio` times the last one's.
        """
        return None

    def specialists(self) -> "tuple[Estimator, ...]":
        """Estimators that exploit this problem's structure, which `auto` tries first."""
        return ()

    def margins(self, x: Tensor) -> Tensor:
        """Map x [n, dim] to float32 [n, branches]."""
        return narrowed(self._unrounded(x))

    def _unrounded(self, x: Tensor) -> Tensor:
        # A copy, since a user's score may write into it.
        given = x.to(CPU if self._takes_arrays else x.device, copy=True).to(self._dtype)
        values = self.score(given.numpy() if self._takes_arrays else given)
        if not isinstance(values, Tensor):
            values = torch.from_numpy(np.array(values))
        if values.dtype == torch.bool:
            raise InputError("score gave True and False; give a number that rises towards failure and is 0 there")
        if values.ndim not in (1, 2) or len(values) != len(x):
            raise InputError(f"score must map shape {list(x.shape)} to [{len(x)}], but gave {list(values.shape)}")
        return (values if values.device == x.device else narrowed(values).to(x.device)).reshape(len(x), -1)

    def prepare(self, run: "Run") -> None:
        """Find out what the score takes and whether it has gradients. Called before a method runs."""
        if self._prepared_on == run.device:
            return
        z = Stream("probe", device=CPU).normal(self.dim + 1 if self.dim < 4 else 3, self.dim)
        needs_float64 = self.law.from_normal(z).dtype == torch.float64
        if needs_float64 and widest(run.device) != torch.float64:
            raise InputError(f"{run.device.type} has no float64, which the law {self.law.spec} needs; use the cpu")
        x = self.law.from_normal(z.to(run.device))
        self._find_argument(x, (torch.float64, torch.float32)[:: 1 if self.widens or needs_float64 else -1])
        try:
            with torch.enable_grad():
                leaf = x.clone().requires_grad_()
                torch.autograd.grad(self.margins(leaf).sum(), leaf)
            self._differentiable = True
        except Exception:
            self._differentiable = False
        self._prepared_on = run.device

    def _find_argument(self, x: Tensor, dtypes: tuple[torch.dtype, ...]) -> None:
        """Settle on the first kind of argument that the score takes, or raise what it does for a float32 tensor."""
        errors = {}
        for self._takes_arrays, self._dtype in itertools.product((False, True), dtypes):
            try:
                with torch.no_grad():
                    self.margins(x)
                return
            except Exception as error:
                errors[self._takes_arrays, self._dtype] = error
        # An InputError means that the score ran, which says more than the arguments that it rejected.
        raise next((error for error in errors.values() if isinstance(error, InputError)), errors[False, torch.float32])

    def finish(self, estimate: Estimate, run: "Run") -> Estimate:
        """Add what this problem knows to a method's estimate."""
        return replace(estimate, noise=self.law.spec)

    @property
    def posed(self) -> "Problem":
        """The problem of which this is a view with the same margins, or else this one."""
        return self

    def unreduced(self, x: Tensor, stream: Stream) -> "tuple[Problem, Tensor]":
        """The problem that calls the user's own function, and draws of its law that stand for these of this one's."""
        return self, x

    def exact_margins(self, x: Array, device: torch.device) -> tuple[Array | None, Array | float]:
        """Each row's margins in float64 throughout, if they can be had, and a rounding error that they do not show."""
        return None if self._takes_arrays else in_float64(self._unrounded, x, device), 0.0

    def input_rounding(self, x: Array) -> tuple[str, Array]:
        """The type that the user's function is given, and the most by which that rounds each of these values."""
        return type_name(self._dtype), half_step(x, self._dtype)

    def is_faithful(self, x: Tensor) -> bool:
        """Whether a converted model agrees with its `original` on these values."""
        return True

    def original(self) -> "Problem":
        return self

    def on_cpu(self) -> "Problem":
        return self

    def own_values(self, x: Tensor) -> Tensor:
        """x as values of the problem that the user posed, of which this may be a view."""
        return x

    @cached_property
    def in_normal_space(self) -> "Problem":
        """The same event, as a function of the standard normals beneath the law."""
        return self if self.law is STANDARD_NORMAL else _NormalView(self)

    @property
    def for_tilting(self) -> "Problem":
        """The same event, under a law that can be tilted: this one if it can, or else the normals beneath it."""
        return self if self.law.tiltable else self.in_normal_space


class _NormalView(Problem):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.score, STANDARD_NORMAL, problem.dim)
        self._problem = problem
        self.cost, self.rivals = problem.cost, problem.rivals

    @property
    def differentiable(self) -> bool:
        return self._problem.differentiable

    @property
    def posed(self) -> Problem:
        return self._problem

    def margins(self, x: Tensor) -> Tensor:
        return self._problem.margins(self.own_values(x))

    def own_values(self, x: Tensor) -> Tensor:
        return self._problem.law.from_normal(x)
