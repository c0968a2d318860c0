"""The decisions by which `auto` measures and confirms its pieces, on scripted runs."""

import math
from dataclasses import replace

import pytest
import torch

from nnrare.core import Estimate
from nnrare.estimators.auto import pieces, route, sums, tuning
from nnrare.estimators.auto.confirmation import second_opinion
from nnrare.estimators.auto.cuts import Cut
from nnrare.estimators.auto.leads import Lead, MarginLeads
from nnrare.estimators.auto.parts import Part
from nnrare.estimators.auto.verdict import added, disagreement, is_refuted
from nnrare.estimators.base import Family
from tests.cases import assert_near, audit, tail
from tests.estimators.rivals import Rivals, searching


class Scripted:
    """A run that gives this probability, at whatever error it is asked for."""

    failures, family = None, Family.SPLITTING

    def __init__(self, probability, error=1.0):
        self.probability, self.error, self.asked = probability, error, []

    def price(self, error):
        return max(100 * (error**-2 - self.error**-2), 0)

    def reach(self, error):
        self.error = min(error, self.error)
        self.asked.append(error)

    def estimate(self):
        middle, reach = math.log(self.probability), 1.96 * self.error
        ends = (middle - reach, middle + reach)
        return Estimate(method="m", log_probability=middle, log_interval=ends, status="estimated", hits=1)


class Lucky(Scripted):
    """Its first look is a thousand times too high."""

    def estimate(self):
        return (super() if self.asked else Scripted(1000 * self.probability)).estimate()


def with_first_run(monkeypatch, runs):
    """Let this run measure the first piece, and agree with itself."""
    take_up, waiting = pieces.take_up, [runs]

    def scripted(*arguments, **options):
        part = take_up(*arguments, **options)
        return replace(part, main=waiting.pop(), seconds=[lambda _: runs]) if waiting else part

    monkeypatch.setattr(pieces, "take_up", scripted)


def test_the_rest_is_searched_again_when_the_first_look_proves_high(monkeypatch):
    with_first_run(monkeypatch, Lucky(tail(6)))
    result = audit(Rivals(lambda x: [x[:, 0] - 6, x[:, 1].detach() - 5.8]), dim=80, rtol=0.2)
    assert_near(result, tail(6) + tail(5.8), status=["checked"], width=0.2)


class Astray(Scripted):
    """Its own diagnostics doubt it."""

    failures = torch.full((20, 80), 7.0)

    def estimate(self):
        return replace(super().estimate(), status="unreliable")


def test_a_doubtful_run_that_plain_draws_refute_is_dropped(monkeypatch):
    first = MarginLeads.first
    monkeypatch.setattr(MarginLeads, "first", lambda leads: replace(first(leads), runs=Astray(0.8)))
    monkeypatch.setattr(route, "_crude_after", lambda *_: None)
    result = audit(Rivals(lambda x: [x[:, 0] - 6, x[:, 1] - 9]), dim=80, rtol=0.2, max_evaluations=10**6)
    assert_near(result, tail(6), status=["checked"], width=0.2)


@pytest.mark.parametrize(
    ("runs", "refuted"),
    [(Scripted(0.02), False), (Scripted(0.02, 0.1), True), (Astray(0.02), True), (Astray(0.005), False)],
    ids=["its interval allows for it", "precise", "doubtful", "doubtful but lower"],
)
def test_plain_draws_refute_a_sound_run_only_if_its_whole_interval_is_too_high(runs, refuted):
    assert is_refuted(runs.estimate(), plain_bound=0.01) == refuted


@pytest.mark.parametrize(("plain_draws", "is_cheap"), [(0, True), (1000, False)])
def test_a_refuted_piece_does_not_make_crude_sampling_seem_cheap(plain_draws, is_cheap):
    rest, run = searching(lambda x: x[:, 0] - 6)
    run.note_plain(0, plain_draws)
    cut = Cut(torch.ones(2, dtype=torch.bool))
    parts = [Part(Lead("", rest, main), main, [], cut) for main in (Scripted(1e-9), Astray(0.5))]
    assert pieces._crude_takes_under(10**5, parts, run) == is_cheap


def test_crude_sampling_takes_over_from_a_dearer_piece(monkeypatch):
    with_first_run(monkeypatch, dear := Scripted(tail(4), 0.2))
    dear.price = lambda error: 1e9
    assert_near(
        audit(Rivals(lambda x: [x[:, 0].sinh() - math.sinh(4)]), dim=4, rtol=0.2), tail(4), status=["guaranteed"]
    )
    assert not dear.asked


def test_crude_sampling_is_given_up_when_the_first_look_that_chose_it_proves_far_too_high(monkeypatch):
    crude_after = route._crude_after
    monkeypatch.setattr(
        route, "_crude_after", lambda lead, *rest: crude_after(replace(lead, runs=Scripted(0.1)), *rest)
    )
    result = audit(Rivals(lambda x: [x[:, 0] - 6]), dim=80, rtol=0.2, max_evaluations=10**6)
    assert_near(result, tail(6), status=["checked"], width=0.2)


def test_crude_sampling_takes_over_where_no_second_opinion_can_be_had(monkeypatch):
    monkeypatch.setattr(sums, "second_opinion", lambda *_: None)
    assert_near(
        audit(Rivals(lambda x: [x[:, 0].sinh() - math.sinh(4)]), dim=4, rtol=0.2), tail(4), status=["guaranteed"]
    )


def opinion_on(probabilities, *seconds):
    rest, run = searching(lambda x: x[:, 0])
    starters, cut = [lambda _, second=second: second for second in seconds], Cut(torch.ones(2, dtype=torch.bool))
    mains = [Scripted(probability, 0.02) for probability in probabilities]
    return second_opinion([Part(Lead("", rest, main), main, starters, cut) for main in mains], run)


def test_a_second_opinion_stops_at_the_first_stage_that_decides():
    near, further = Scripted(1.1e-6), Scripted(1.35e-6)
    assert opinion_on([1e-6], near).agrees
    assert opinion_on([1e-6], further).agrees
    assert len(near.asked) == 2 < len(further.asked) <= 1 + len(tuning.STAGES)


def test_a_second_opinion_that_is_too_high_cannot_be_outvoted():
    third = Scripted(1e-6)
    assert not opinion_on([1e-6], Scripted(3e-6), third).agrees
    assert not third.asked


def test_a_second_opinion_that_is_too_low_passes_the_question_on():
    assert not opinion_on([1e-6], Scripted(1e-7)).agrees
    assert opinion_on([1e-6], Scripted(1e-7), Scripted(1e-6)).agrees


@pytest.mark.parametrize(("method", "reported"), [("subset", 5e-6), ("ascent", 1e-6)])
def test_of_two_that_disagree_the_higher_is_reported_unless_it_is_an_ascent(method, reported):
    result = disagreement(Scripted(1e-6, 0.1).estimate(), replace(Scripted(5e-6, 0.1).estimate(), method=method))
    assert (result.probability, result.status) == (pytest.approx(reported), "unreliable")
    assert result.interval[0] < 1e-6 < 5e-6 < result.interval[1]


def test_a_minor_piece_gets_work_in_proportion_to_its_share():
    rest, run = searching(lambda x: x[:, 0])
    minor, major, cut = Scripted(1e-9), Scripted(1e-6), Cut(torch.ones(2, dtype=torch.bool))
    minor.reach = lambda _: run.spend(run.remaining)
    sums.refine([Part(Lead("", rest, main), main, [], cut) for main in (minor, major)], -math.inf, run)
    assert 0 < run.evaluations < 2000
    assert major.error < run.target_error


@pytest.mark.parametrize(("log_slopes", "status"), [((-6.0, 1.0), "checked"), (None, "unreliable")])
def test_a_minor_piece_is_confirmed_only_if_its_margins_jump(log_slopes, status):
    rest, run = searching(lambda x: x[:, 0])
    cut = Cut(torch.ones(2, dtype=torch.bool), least_approach=torch.zeros(3), log_slopes=log_slopes)
    minor, major = Scripted(1e-9, 0.02), Scripted(1e-6, 0.02)
    parts = [
        Part(Lead("", rest, main), main, [lambda _, second=second: Scripted(second)], cut)
        for main, second in [(minor, 1e-5), (major, 1e-6)]
    ]
    assert sums.confirmed_sum(parts, run).status == status


def test_one_second_opinion_can_confirm_several_pieces():
    assert opinion_on([1e-6, 2e-6], Scripted(3e-6))[1:] == (2, True)
    assert opinion_on([1e-6, 2e-6], Scripted(1e-6))[1:] == (1, True)


def test_independent_errors_add_in_quadrature():
    total = added([Scripted(1e-6, 0.01).estimate()] * 4)
    assert total.probability == pytest.approx(4e-6)
    assert total.relative_half_width == pytest.approx(1.96 * 0.01 / 2, rel=0.01)


def test_the_route_has_at_most_45_tuned_numbers():
    values = [value for name, value in vars(tuning).items() if name.isupper()]
    assert sum(len(value) if isinstance(value, tuple) else 1 for value in values) <= 45
