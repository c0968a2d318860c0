"""Draws under rising amounts of one distortion, and those of them that land in the rest."""

import math
from collections.abc import Iterator
from dataclasses import replace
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


class Scan:
    """`count` draws at evenly spaced amounts.

    Attributes:
        hits: up to `most` that land in the rest, at the lowest amounts.
        failing: the share of all the draws that fail.
        abrupt_hits: the same for each of a few ways to fail that no piece has, and whose margins lead no search to it.
    """

    def __init__(self, rest: Rest, distortion: Distortion, count: int, most: int, run: Run) -> None:
        self.rest, self.distortion, self._most = rest, distortion, most
        self.density = count / distortion.greatest
        none = run.stream.normal(0, rest.approach.problem.dim)
        self.hits = Scanned(none, none[:, 0], none.new_empty(0, rest.approach.branches))
        self.abrupt_hits: dict[int, Scanned] = {}
        self._judged = rest.measured_ways()
        # Testing the approach takes evaluations, and tells nothing at amounts so high that most draws fail.
        self._tests = max(int(tuning.MINOR_SHARE * count), most)
        done, failures = 0, none.new_zeros(())
        for size in run.batches(count, "looking for other failures"):
            batch, done = self._draw(done, size, run), done + size
            failures += (batch.margins >= 0).any(1).sum()
            if len(rows := rest.wanted(ways_failed(batch.margins)).nonzero()[:, 0]):
                self._look_at(batch.take(rows))
        self.failing = float(failures) / count

    @property
    def is_full(self) -> bool:
        """Whether it had no room for all its hits."""
        return len(self.hits.u) == self._most

    def sightings(self) -> Iterator[Sighting]:
        """The hits of each abrupt way to fail, and then those of the other ways, abrupt ones first."""
        if not len(self.hits.u):
            return
        rest, log_each = self.rest, -math.log(self.density)
        ways = ways_failed(self.hits.margins)
        for way, own in self.abrupt_hits.items():
            if len(own.u):
                region = replace(rest, needed=torch.arange(ways.shape[1], device=ways.device) == way)
                yield Sighting(region, self.distortion, own, log_each, is_abrupt=True)
        if ways[:, list(self.abrupt_hits)].any(1).all():
            return
        # Abrupt failures of a rival that a piece has would be lost among that piece's own fringe.
        is_known = ways[:, sorted(rest.measured_ways())].any(1)
        is_abrupt = torch.zeros_like(is_known)
        is_abrupt[is_known] = self._approaches(self.hits.take(is_known)) < rest.abrupt
        if is_abrupt.any():
            yield Sighting(rest, self.distortion, self.hits.take(is_abrupt), log_each, is_abrupt=True)
        if len((others := self.hits.take(~is_abrupt)).u):
            is_jump = (
                not is_known.any() and (self._approaches(others.take(slice(tuning.EXEMPLARS))) < rest.abrupt).all()
            )
            yield Sighting(rest, self.distortion, others, log_each, bool(is_jump))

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
            del abrupt[tuning.EXEMPLARS - len(self.abrupt_hits) :]
            self.abrupt_hits |= dict.fromkeys(abrupt, failures.take(slice(0)))
            self._judged.update(new)
        self.hits = self._extended(self.hits, failures)
        for way, hits in self.abrupt_hits.items():
            self.abrupt_hits[way] = self._extended(hits, failures.take(ways[:, way]))

    def _extended(self, hits: Scanned, failures: Scanned) -> Scanned:
        if (room := self._most - len(hits.u)) <= 0 or not len(failures.u):
            return hits
        doubtful, ways = torch.zeros_like(failures.amounts, dtype=torch.bool), ways_failed(failures.margins)
        for cut in self.rest.cuts:
            doubtful |= cut.admits(ways) & (cut.least_approach is not None)
        tested = doubtful.cumsum(0) <= self._tests
        failures, self._tests = failures.take(tested | ~doubtful), self._tests - int((tested & doubtful).sum())
        left = self.rest.holds(failures.distorted(self.distortion), failures.margins).nonzero()[:room, 0]
        return Scanned(*map(torch.cat, zip(hits, failures.take(left), strict=True)))
