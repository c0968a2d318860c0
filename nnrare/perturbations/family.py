"""Noises that differ only in scale, among which `tolerance` searches."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from nnrare.perturbations.base import Stage
from nnrare.perturbations.chain import Chain
from nnrare.perturbations.specs import stage_texts, with_number
from nnrare.support.errors import InputError


@dataclass(frozen=True)
class NoiseFamily:
    """`first` is the noise to try first. The scale is that of its one stage in `places`, or else a factor on all."""

    first: Chain
    places: tuple[int, ...]

    @property
    def start(self) -> float:
        return self.first.stages[self.places[0]].scale if len(self.places) == 1 else 1.0

    @property
    def name(self) -> str:
        """A spec with the word SCALE."""
        if len(self.places) > 1:
            return f"SCALE × ({self.first.spec})"
        return "+".join(stage.family if at in self.places else stage.spec for at, stage in enumerate(self.first.stages))

    def at(self, scale: float) -> Chain:
        return self._with(lambda stage: stage.at(self._own_scale(stage, scale)))

    def milder_spec(self, scale: float) -> str:
        """The spec at this scale, with each stage rounded to the safe side."""
        return self._with(lambda stage: stage.at(self._own_scale(stage, scale)).rounded_down()).spec

    def _own_scale(self, stage: Stage, scale: float) -> float:
        return scale * stage.scale if len(self.places) > 1 else scale

    def _with(self, change: Callable[[Stage], Stage]) -> Chain:
        return Chain(*(change(stage) if at in self.places else stage for at, stage in enumerate(self.first.stages)))

    @classmethod
    def of(cls, noise: Any, stage: str | int | None = None) -> "NoiseFamily":
        """Scale the stage that is named, or that has no number, or else all stages by one factor.

        Args:
            stage: a stage's name or whole spec, or its place from 1.
        """
        texts = list(stage_texts(noise)) if isinstance(noise, str) else []
        first = Chain("+".join(with_number(text) or text for text in texts) if texts else noise)
        chosen = {place for place, text in enumerate(texts) if with_number(text)}
        if stage is not None:
            chosen.add(_place(str(stage).strip(), [each.spec for each in first.stages]))
        if len(chosen) > 1:
            raise InputError(
                "only one stage can be scaled alone; give the others their numbers, or give all theirs and leave out "
                "--stage, to scale them together"
            )
        family = cls(first, tuple(chosen or range(len(first.stages))))
        family.at(family.start)  # a stage without a scale says so now
        return family


def _place(wanted: str, specs: list[str]) -> int:
    places = [
        place for place, spec in enumerate(specs) if wanted in (str(place + 1), spec, *spec.split("*")[0].split(":"))
    ]
    if wanted.isdecimal():
        places = [place for place in places if place + 1 == int(wanted)]
    if len(places) != 1:
        count = "several stages" if places else "no stage"
        raise InputError(
            f"{'+'.join(specs)} has {count} called {wanted!r}; give --stage a place from 1 to {len(specs)}"
        )
    return places[0]
