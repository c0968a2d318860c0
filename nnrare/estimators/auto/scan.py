"""Draws under rising amounts of one distortion, and those of them that land in the rest."""

import math
from collections.abc import Iterator
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from nnrare.core import Run
from nnrare.estimators.auto import tuning
from nnrare.estimators.auto.cuts import Rest, ways_failed
from nnrare.sampling.distortions import Distortion


class Scanned(NamedTuple):
    """Normal draws [n, dim], their rising amounts [n], and the margins once they are distorted by those."""

    u: Tensor
    amounts: Tensor
    margins: Tensor

    def take(self, rows: Tensor | slice) -> "Scanned":
        return Scanned(self.u[rows], self.amounts[rows], self.margins[rows])

    def distorted(self, distortion: Distortion) -> Tensor:
        return distortion.apply(self.u, self.amounts[:, None])


class Sighting(NamedTuple):
    """Hits in a part of the rest, each of which stands for a mass of exp(log_each). The margins may jump to them."""

    region: Rest
    distortion: Distortion
    hits: Scanned
    log_each: float
    is_abrupt: bool


class Visibility(Enum):
    """What a scan could see: all of its few hits, only the lowest of many, or little, as one region hides others."""

    SILENT = auto()
    CROWDED = auto()
    SHADOWED = auto()


class _Lowest:
    """Up to `most` of a scan's failures that lie in a region, at the lowest amounts.

    Testing the approach takes many evaluations, and tells nothing at amounts so high that most draws fail. So only
    the first `tests` failures that need it get it, and later ones count as cut out.
    """

    def __init__(self, region: Rest, distortion: Distortion, none: Scanned, most: int, tests: int) -> None:
        self.region, self.hits, self._distortion, self._most, self._tests = region, none, distortion, most, tests

    def add(self, failures: Scanned) -> None:
        if (room := self._most - len(self.hits.u)) <= 0:
            return
        ways = ways_failed(failures.margins)
        wanted, doubtful = self.region.wanted(ways), torch.zeros_like(ways[:, 0])
        for cut in self.region.cuts:
            if cut.least_approach is not None and not (self.region.unlike and cut.log_slopes):
                doubtful |= wanted & cut.admits(ways)
        tested = doubtful.cumsum(0) <= self._tests
        self._tests -= int((tested & doubtful).sum())
        failures = failures.take(wanted & (tested | ~doubtful))
        if len(failures.u):
            left = self.region.holds(failures.distorted(self._distortion), failures.margins).nonzero()[:room, 0]
            self.hits = Scanned(*map(torch.cat, zip(self.hits, failures.take(left), strict=True)))


class Scan:
    """`count` draws at evenly spaced amounts.

    Only the lowest hits are followed, so a region that is reached early crowds out the others. Two kinds therefore
    keep hits of their own: a way to fail that no piece has, and whose margins lead no search to it; and kinks in a
    margin that rises smoothly to a piece.
    """

    def __init__(self, rest: Rest, distortion: Distortion, count: int, most: int, run: Run) -> None:
        self.rest, self.distortion, self._most = rest, distortion, most
        self.density = count / distortion.greatest
        u = run.stream.normal(0, rest.approach.problem.dim)
        none, tests = Scanned(u, u[:, 0], u.new_empty(0, rest.approach.branches)), int(tuning.MINOR_SHARE * count)
        self._lowest = partial(_Lowest, distortion=distortion, none=none, most=most, tests=max(tests, most))
        self._all, self._abrupt_ways = self._lowest(rest), dict[int, _Lowest]()
        self._kinked = self._lowest(region) if (region := rest.kinked()) else None
        self._judged = rest.measured_ways()
        done, failures = 0, u.new_zeros(())
        for size in run.batches(count, "looking for other failures"):
            batch, done = self._draw(done, size, run), done + size
            failures += (batch.margins >= 0).any(1).sum()
            if len(rows := rest.wanted(ways_failed(batch.margins)).nonzero()[:, 0]):
                self._look_at(batch.take(rows))
        self._failing_share = float(failures) / count

    @property
    def is_full(self) -> bool:
        """Whether it had no room for all its hits."""
        return len(self._all.hits.u) == self._most

    @property
    def visibility(self) -> Visibility:
        if self._failing_share > tuning.SHADOW:
            return Visibility.SHADOWED
        return Visibility.CROWDED if self.is_full else Visibility.SILENT

    def sightings(self) -> Iterator[Sighting]:
        """The hits of each abrupt way to fail, then those of the other ways, abrupt ones first, and last the kinks."""
        for own in self._abrupt_ways.values():
            if len(own.hits.u):
                yield self._sighting(own.region, own.hits, is_abrupt=True)
        yield from self._of_other_ways(self._all.hits)
        # If they are all the hits, a descent has just followed them.
        if (kinked := self._kinked) and len(kinked.hits.u) and not kinked.hits.amounts.equal(self._all.hits.amounts):
            yield self._sighting(kinked.region, kinked.hits, is_abrupt=True)

    def _of_other_ways(self, hits: Scanned) -> Iterator[Sighting]:
        rest, ways = self.rest, ways_failed(hits.margins)
        if ways[:, list(self._abrupt_ways)].any(1).all():
            return
        # Abrupt failures of a rival that a piece has would be lost among that piece's own fringe.
        is_known = ways[:, sorted(rest.measured_ways())].any(1)
        is_abrupt = torch.zeros_like(is_known)
        is_abrupt[is_known] = self._approaches(hits.take(is_known)) < rest.abrupt
        if is_abrupt.any():
            yield self._sighting(rest, hits.take(is_abrupt), is_abrupt=True)
        if len((others := hits.take(~is_abrupt)).u):
            is_jump = (
                not is_known.any() and (self._approaches(others.take(slice(tuning.EXEMPLARS))) < rest.abrupt).all()
            )
            yield self._sighting(rest, others, bool(is_jump))

    def _sighting(self, region: Rest, hits: Scanned, is_abrupt: bool) -> Sighting:
        return Sighting(region, self.distortion, hits, -math.log(self.density), is_abrupt)

    def _approaches(self, hits: Scanned) -> Tensor:
        return self.rest.approach(hits.distorted(self.distortion), hits.margins >= 0)[:, 2]

    def _draw(self, first: int, size: int, run: Run) -> Scanned:
        amounts = torch.arange(first + 1, first + size + 1, device=run.device, dtype=torch.float32) / self.density
        u = run.stream.normal(size, self.rest.approach.problem.dim)
        return Scanned(u, amounts, self.rest.approach.margins(self.distortion.apply(u, amounts[:, None])))

    def _look_at(self, failures: Scanned) -> None:
        ways = ways_failed(failures.margins)
        # Each way to fail is judged by the first draw that fails in it.
        if self.rest.needed is None and (new := sorted(set(ways.any(0).nonzero()[:, 0].tolist()) - self._judged)):
            firsts, places = ways[:, new].byte().argmax(0).unique(return_inverse=True)
            first, asked = failures.take(firsts), torch.zeros_like(ways[: len(firsts)])
            asked[places, new] = True
            shares = self.rest.approach.of_branches(first.distorted(self.distortion), asked[:, :-1]).amin(0)
            is_abrupt = (torch.nn.functional.pad(shares, (0, 1))[places, new] < self.rest.abrupt).tolist()
            abrupt = [way for way, jumps in zip(new, is_abrupt, strict=True) if jumps or way in self.rest.unfollowed]
            for way in abrupt[: tuning.EXEMPLARS - len(self._abrupt_ways)]:
                needed = torch.arange(ways.shape[1], device=ways.device) == way
                self._abrupt_ways[way] = self._lowest(replace(self.rest, needed=needed))
            self._judged.update(new)
        for lowest in (self._all, *self._abrupt_ways.values()):
            lowest.add(failures)
        if self._kinked:  # a slope takes one evaluation, so it is spent only on failures of no other way
            self._kinked.add(failures.take(torch.stack([cut.admits(ways) for cut in self.rest.cuts]).any(0)))
