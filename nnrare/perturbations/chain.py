"""Stages of noise, applied one after another, each with its own columns of the draws."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch import Tensor

from nnrare.datasets.notices import notify
from nnrare.laws import as_law
from nnrare.laws.blocks import Blocks
from nnrare.networks.layout import dimensions
from nnrare.perturbations.additive import Additive
from nnrare.perturbations.base import Stage
from nnrare.perturbations.space import InputSpace
from nnrare.perturbations.specs import SEVERITY, parse_stage, stage_texts
from nnrare.support.counts import MOST_STAGES
from nnrare.support.errors import InputError

# A stage with this many draws or fewer acts through a few parameters.
_FEW_DRAWS = 8


class Chain:
    """Noises that are applied from left to right. Each is a spec, a law that is added, or a `Perturbation`."""

    def __init__(self, *noises: Any) -> None:
        self.stages: tuple[Stage, ...] = tuple(stage for noise in noises for stage in _stages(noise))
        if not 0 < len(self.stages) <= MOST_STAGES:
            raise InputError(f"a noise has 1 to {MOST_STAGES} stages, not {len(self.stages)}")
        self._is_standard: bool = any(map(_is_standard, noises))

    @property
    def spec(self) -> str:
        return "+".join(stage.spec for stage in self.stages)

    @property
    def files(self) -> list[Path]:
        return [file for stage in self.stages for file in stage.files]

    def check(self, space: InputSpace) -> None:
        """Raise `InputError` if a stage does not suit these inputs, and announce what is presumed of them."""
        for stage in self.stages:
            stage.draws(space)
        if self._is_standard and not (space.clip and (space.ends.array == [[0], [1]]).all()):
            notify(
                f"the standard severity {self.spec} is for pixels in 0..1, clipped to that; pass --clip 0,1 to match"
            )
        image = space.image
        if image and max(space.shape) == space.size and any(stage.needs_image for stage in self.stages):
            sides = (image.channels,) * (image.channels > 1) + (image.height, image.width)
            notify(f"for {self.spec}, rows of {space.size} values are read as images of {dimensions(sides)}")

    def __repr__(self) -> str:
        return f"<Chain {self.spec}>"


def _stages(noise: Any) -> Iterator[Stage]:
    if isinstance(noise, Chain):
        yield from noise.stages
    elif isinstance(noise, str):
        yield from (parse_stage(text, noise) for text in stage_texts(noise))
    else:
        yield noise if isinstance(noise, Stage) else Additive(as_law(noise))


def _is_standard(noise: Any) -> bool:
    if isinstance(noise, str):
        return any(map(SEVERITY.search, stage_texts(noise)))
    return isinstance(noise, Chain) and noise._is_standard


class ChainDraws:
    """A chain on inputs of one kind. Making it raises `InputError` if a stage does not suit them.

    Attributes:
        law, dim: of all the stages' draws, side by side.
        columns: each stage's among them.
        decisive: those of the stages that have only a few, if another has many.
    """

    def __init__(self, chain: Chain, space: InputSpace) -> None:
        self._stages, self._space = chain.stages, space
        parts = [stage.draws(space) for stage in chain.stages]
        ends = list(itertools.accumulate((count for _, count in parts), initial=0))
        self.law, self.dim = parts[0][0] if len(parts) == 1 else Blocks(parts), ends[-1]
        self.columns = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.heavy_tailed = any(law.heavy_tailed for law, _ in parts)
        few = [
            column
            for start, end in itertools.pairwise(ends)
            if end - start <= _FEW_DRAWS
            for column in range(start, end)
        ]
        self.decisive = tuple(few) if len(few) < self.dim else ()

    def steps(self, x: Tensor, draws: Tensor, active: Tensor | None = None) -> list[Tensor]:
        """A flat input for each row of the draws, and the same after each stage.

        Args:
            active: [n, stages], False where a row passes a stage by.
        """
        steps = [x.expand(len(draws), -1)]
        for place, (stage, columns) in enumerate(zip(self._stages, self.columns, strict=True)):
            noisy = stage.apply(steps[-1], draws[:, columns].to(x.dtype), self._space)
            steps.append(noisy if active is None else noisy.where(active[:, place, None], steps[-1]))
        return steps
