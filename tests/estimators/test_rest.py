"""Failures that no gradient points to, and the search by which `auto` accounts for them."""

import math
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from scipy import stats

import nnrare
from nnrare.estimators.auto import pieces, sums, tuning
from nnrare.estimators.auto.cuts import Cut, ways_failed
from nnrare.estimators.auto.leads import Lead, Seen
from nnrare.estimators.auto.parts import Part, with_directions
from nnrare.estimators.auto.rest import Search, search_rest
from nnrare.estimators.auto.scan import Scan
from nnrare.sampling.distorted import DistortedLevels
from nnrare.sampling.distortions import enlarged_directions
from nnrare.sampling.particles import Particles
from tests.cases import assert_near, audit, tail
from tests.estimators.rivals import Rivals, searching, step

#: A second way to fail beside x0 > 6, its dimension, and its probability.
HIDDEN = {
    "threshold": (lambda x: step(x[:, 1] > 4.6), 2, tail(4.6)),
    "range check": (lambda x: step(x[:, 1:].amax(1) > 5), 40, 39 * tail(5)),
    "logarithm": (lambda x: 0 * (x[:, 1] + 4.4).log() - 1, 10, tail(4.4)),
    "four at once": (lambda x: step(x[:, 1:5].amin(1) > 1.8), 20, tail(1.8) ** 4),
    "on the way": (lambda x: step((x[:, 0] > 3.5) & (x[:, 1] > 2.8)), 10, tail(3.5) * tail(2.8)),
    "low energy": (lambda x: step((x[:, 1:].square().sum(1) - 7).abs() < 2), 41, stats.chi2.cdf(9, 40)),
}


def hidden(name, merged=False):
    margin, dim, truth = HIDDEN[name]
    both = (lambda x: [torch.maximum(x[:, 0] - 6, margin(x))]) if merged else (lambda x: [x[:, 0] - 6, margin(x)])
    return Rivals(both), dim, truth + tail(6)


@pytest.mark.parametrize(("name", "merged"), [(name, index % 2 == 0) for index, name in enumerate(HIDDEN)])
def test_a_hidden_region_is_found_and_measured(name, merged):
    model, dim, truth = hidden(name, merged)
    result = audit(model, dim=dim, rtol=0.2)
    assert_near(result, truth, status=["checked"], width=0.2)


@pytest.mark.slow
def test_plain_draws_find_a_pocket_that_no_distortion_favours():
    model = Rivals(lambda x: [x[:, 0] - 4, step((x[:, 1] - 1).abs() < 4e-5)])
    assert_near(audit(model, dim=4, rtol=0.2), tail(4) + tail(1 - 4e-5) - tail(1 + 4e-5), status=["guaranteed"])
    alone = audit(Rivals(lambda x: [x[:, 0] - 4 + 0 * x[:, 1].sin()]), dim=4, rtol=0.2)
    assert_near(alone, tail(4), status=["checked"], width=0.2)
    assert alone.rest_bound == pytest.approx(tuning.SMALL_REST * 0.2 * tail(4), rel=0.3)


def test_a_region_in_the_shadow_of_an_energy_alarm_is_found():
    # Any noise that is inflated enough to hit the corner also sets off the alarm, in the same score.
    def merged(x):
        return step((x[:, 4:].square().sum(1) > stats.chi2.isf(1e-13, 120)) | (x[:, :4].amin(1) > 2.3))

    rest, run = searching(merged, 124)
    found = search_rest(rest, math.log(1e-9), run).found
    assert found.levels.distortion.name == "noise in unused elements"
    error = tuning.DOUBT * math.sqrt(found.path.variance)
    assert found.path.log_probability == pytest.approx(4 * math.log(tail(2.3)), abs=3 * error)


@pytest.mark.parametrize("order", [(0, 1), (1, 0)], ids=["plane first", "alarm first"])
def test_a_region_on_the_way_to_a_piece_is_found_though_another_cut_takes_its_inflated_draws(order):
    dim, most = 201, stats.chi2.isf(1e-12, 200)
    statistics = [lambda x: x[:, 0] / 7, lambda x: x[:, 1:].square().sum(1) / most]
    centres = [7 * torch.eye(dim)[0], torch.zeros(dim)]

    def score(x):
        return step((statistics[0](x) > 1) | (statistics[1](x) > 1) | ((x[:, 0] > 5.5) & (x[:, 1] > 1.5)))

    rest, run = searching(score, dim)
    for piece in order:
        proposal = SimpleNamespace(
            problem=rest.approach.problem, log_weights=lambda x, of=statistics[piece]: (1 - of(x)).double().numpy()
        )
        rest = rest.without(Cut(torch.tensor([True, False]), weights=(proposal, 0.0), centre=centres[piece]))
    found = search_rest(rest, math.log(1e-12), run).found
    assert found.levels.distortion.name == "noise shifted towards other failures"
    error = tuning.DOUBT * math.sqrt(found.path.variance)
    assert found.path.log_probability == pytest.approx(math.log(tail(5.5) * tail(1.5)), abs=3 * error)


def test_a_region_in_the_shadow_of_a_piece_is_found_in_any_frame():
    frame = torch.linalg.qr(torch.randn(40, 40, generator=torch.Generator().manual_seed(0)))[0]
    alarm, corner = 2e-9, tail(3.6) ** 2

    def score(x):
        x = x @ frame
        return step((x[:, 2:32].square().sum(1) > stats.chi2.isf(alarm, 30)) | (x[:, :2].amin(1) > 3.6))

    rest, run = searching(score, 40)
    z = run.stream.normal(400, 40)
    z[:, 2:32] *= 1.01 * math.sqrt(stats.chi2.isf(alarm, 30)) / z[:, 2:32].norm(dim=1, keepdim=True)
    lead = Lead("inflated noise", rest, None, seen=Seen(z @ frame.T, math.log(alarm)))
    part = Part(lead, None, [], Cut.around(lead.seen.failures, rest))
    assert search_rest(rest.without(part.cut), math.log(alarm / 10), run).found is None

    cut = with_directions(part, run).cut
    assert len(cut.directions) == pytest.approx(30, abs=1)
    assert not rest.without(cut)(z @ frame.T).any()
    found = search_rest(rest.without(cut), math.log(alarm / 10), run).found
    error = tuning.DOUBT * math.sqrt(found.path.variance)
    assert found.path.log_probability == pytest.approx(math.log(corner), abs=3 * error)


def test_a_region_in_the_shadow_of_a_piece_is_found_where_chains_cannot_show_directions():
    alarm, corner = 2e-9, tail(3.6) ** 2
    most = stats.chi2.isf(alarm, 60)
    rest, run = searching(lambda x: step((x[:, 2:62].square().sum(1) > most) | (x[:, :2].amin(1) > 3.6)), 500)
    z = run.stream.normal(400, 500)
    z[:, 2:62] *= 1.01 * math.sqrt(most) / z[:, 2:62].norm(dim=1, keepdim=True)
    rest = rest.without(cut := Cut.around(z, rest).along(z))
    assert not len(cut.directions)
    assert not rest(z).any()
    found = search_rest(rest, math.log(alarm / 10), run).found
    error = tuning.DOUBT * math.sqrt(found.path.variance)
    assert found.path.log_probability == pytest.approx(math.log(corner), abs=3 * error)


def test_a_region_is_found_in_a_shadow_though_it_lies_on_the_way_and_chance_marks_an_element_as_used():
    def is_known(x):
        return (x[:, 0] > 7) | (x[:, 3:].square().sum(1) > stats.chi2.isf(1e-12, 120))

    rest, run = searching(lambda x: step(is_known(x) | ((x[:, 0] > 2) & (x[:, 1:3].amin(1) > 3))), 123)
    use = torch.full((123,), 100.0)
    use[1:3] = torch.tensor([0, 1.5 * tuning.USED])
    proposal = SimpleNamespace(problem=rest.approach.problem, log_weights=lambda x: (~is_known(x)).double().numpy())
    cut = Cut(torch.tensor([True, False]), weights=(proposal, 0.0), centre=7 * torch.eye(123)[0], use=use)
    z = run.stream.normal(5, 123)
    inflated = rest.without(cut).sparing_less([]).apply(z, torch.ones(5, 1))
    torch.testing.assert_close(inflated / z, torch.where(torch.arange(123) < 3, math.e, 1 / math.e).expand(5, -1))

    found = search_rest(rest.without(cut), math.log(1e-10), run).found
    assert found.levels.distortion.name == "noise in little-used elements"
    error = tuning.DOUBT * math.sqrt(found.path.variance)
    assert found.path.log_probability == pytest.approx(math.log(tail(2) * tail(3) ** 2), abs=3 * error)


@pytest.mark.parametrize("directions", [None, torch.empty(0, 6)], ids=["found by margins", "found by a distortion"])
def test_unused_elements_are_searched_beside_a_piece_that_a_distortion_found(monkeypatch, directions):
    names = []
    monkeypatch.setattr(Scan, "sightings", lambda scan: names.append(scan.distortion.name) or [])
    rest, run = searching(lambda x: step(x[:, 0] > 12))  # it takes too few inflated draws to cast a shadow
    cut = Cut(torch.ones(2, dtype=torch.bool), use=100 * torch.eye(6)[0], directions=directions)
    search_rest(rest.without(cut), math.log(1e-9), run)
    assert ("noise in unused elements" in names) == (directions is not None)


@pytest.mark.parametrize(("distinct", "directions"), [(4000, 5), (100, 0)])
def test_directions_are_read_only_from_enough_independent_failures(distinct, directions):
    z = torch.randn(distinct, 60, generator=torch.Generator().manual_seed(0)).repeat(4000 // distinct, 1)
    z[:, :5] *= 1.4
    found = enlarged_directions(z)
    assert len(found) == pytest.approx(directions, abs=0.4 * directions)
    assert found[:, :5].square().sum() == pytest.approx(directions, rel=0.1)


def test_the_pieces_add_up_and_name_their_classes():
    result = audit(Rivals(lambda x: [x[:, 0] - 5, step(x[:, 1] > 5.2)]), dim=4, rtol=0.1)
    truth = tail(5) + tail(5.2)
    assert_near(result, truth, status=["checked"], width=0.1)
    assert [(piece.found_by == "margins", list(piece.classes)) for piece in result.pieces] == [
        (True, [1]),
        (False, [2]),
    ]
    assert sum(piece.share for piece in result.pieces) == pytest.approx(1)
    assert result.classes[2] == pytest.approx(tail(5.2) / truth, abs=0.05)
    assert result.rest_bound < 0.1 * truth < 1e-4 < result.plain_bound < 0.05


def test_a_rival_without_gradients_is_followed_by_its_margin():
    # No distorted draw has twelve elements so high at once.
    signs = torch.tensor([1.0, -1.0]).repeat(6)
    model = Rivals(lambda x: [x[:, 0] - 8, (x[:, 1:] * signs).detach().amin(1) - 1])
    assert_near(audit(model, dim=13, rtol=0.3), tail(1) ** 12, status=["checked", "estimated"])


def test_a_rival_whose_kinks_mislead_the_climb_is_followed_without_gradients():
    signs = torch.tensor([1.0, -1.0]).repeat(4)
    model = Rivals(lambda x: [x[:, 0] - 6.5, (x[:, 1:9] * signs).amin(1) - 1.5])
    assert_near(audit(model, dim=60, rtol=0.3), tail(6.5) + tail(1.5) ** 8, status=["checked", "estimated"])


def test_a_sweep_does_not_stumble_into_a_region_behind_a_jump():
    model = Rivals(lambda x: [torch.maximum(x[:, 0] - 6, 100 * step((x[:, 0] > 2) & (x[:, 1] > 2)))])
    result = audit(model, dim=5, method="sweep", samples=3000)
    assert result.interval[1] < 10 * tail(6)  # which leaves that region to the search of the rest


def test_a_region_that_no_proposal_fits_is_confirmed_by_an_ascent():
    # The elements of a rotated draw, of which no histogram or Gaussian knows.
    rotation = torch.linalg.qr(torch.randn(64, 64, generator=torch.Generator().manual_seed(0)))[0]
    result = audit(Rivals(lambda x: [step((x @ rotation).abs().amax(1) > 5.2)]), dim=64, rtol=0.4)
    assert_near(result, 128 * tail(5.2), status=["checked"])
    assert (result.method, result.confirmation.method) == ("distortion", "ascent")


@pytest.mark.slow
def test_a_region_that_only_another_distortion_reaches_is_cut_out_first():
    rotation = torch.linalg.qr(torch.randn(64, 64, generator=torch.Generator().manual_seed(0)))[0]

    def fails(x):
        return ((x @ rotation).abs().amax(1) > 5.5) | ((x.square().sum(1) - 20).abs() < 7)

    result = audit(Rivals(lambda x: [step(fails(x))]), dim=64, rtol=0.4)
    assert_near(result, 128 * tail(5.5) + stats.chi2.cdf(27, 64), status=["checked", "estimated"])
    assert "deflated noise" in [piece.found_by for piece in result.pieces]


@pytest.mark.slow
def test_a_region_that_was_passed_over_is_remembered_though_no_later_scan_hits_it(monkeypatch):
    rotation, searches = torch.linalg.qr(torch.randn(64, 64, generator=torch.Generator().manual_seed(0)))[0], []

    def fails(x):
        return ((x @ rotation).abs().amax(1) > 5.8) | ((x.square().sum(1) - 16).abs() < 7)

    def lucky_once(rest, log_small, run, distortions=()):
        is_blind = bool(searches) and not distortions
        searches.append(distortions)
        return Search(-math.inf, None, finished=True) if is_blind else search_rest(rest, log_small, run, distortions)

    monkeypatch.setattr(pieces, "search_rest", lucky_once)
    monkeypatch.setattr(sums, "second_opinion", lambda parts, run: None)  # it takes a minute
    result = audit(Rivals(lambda x: [step(fails(x))]), dim=64, rtol=0.3)
    assert_near(result, 128 * tail(5.8) + stats.chi2.cdf(23, 64), status=["estimated"])
    assert len({piece.found_by for piece in result.pieces}) == 2


def test_a_near_event_is_not_cut_out_by_a_handful_of_failures():
    # Such a cut leaves a fringe, whose descents took up to a million evaluations. The scans alone take 40,000.
    model = Rivals(lambda x: [x.sum(1) / 28 - 3.7])
    for seed in (13, 14, 15):
        assert audit(model, dim=784, rtol=0.2, seed=seed).evaluations < 75_000


def test_a_bound_for_a_limit_counts_the_hidden_region():
    model, dim, truth = Rivals(lambda x: [x[:, 0] - 8, step(x[:, 1] > 6)]), 2, tail(6)
    assert audit(model, dim=dim, rtol=0.5, limit=truth / 3).interval[1] > truth / 1.5
    result = audit(model, dim=dim, rtol=0.5, limit=30 * truth)
    assert result.status == "checked"
    assert truth / 1.5 < result.interval[1] < 30 * truth


@pytest.mark.slow
def test_the_tolerance_is_that_of_the_hidden_region():
    model, dim, _ = hidden("threshold")
    found = nnrare.tolerance(
        model, torch.zeros(dim), "gaussian:1", probability=tail(5), label=0, rtol=0.2, device="cpu"
    )
    assert found.interval[0] <= 4.6 / 5 <= found.interval[1] < 6 / 5


def test_an_input_far_under_the_limit_gets_a_bound_and_a_rough_value():
    result = audit(Rivals(lambda x: [x[:, 0] - 7 + 0 * x[:, 1].sin()]), dim=60, limit=1e-9)
    assert (result.status, result.probability) == ("checked", 0)
    assert tail(7) < result.interval[1] < 1e-9
    assert 0.1 < result.rough_probability / tail(7) < 10


def test_a_bound_on_a_cheap_model_is_cut_out_by_a_proposal():
    result = audit(Rivals(lambda x: [x.sum(1).sinh() - math.sinh(12)]), dim=4, limit=1000 * tail(6), rtol=0.5)
    assert (result.status, result.probability, result.confirmation.method) == ("checked", 0, "subset")
    assert tail(6) < result.interval[1] < 1000 * tail(6)


def test_a_budget_too_small_for_the_whole_scan_still_shows_a_large_region():
    model, dim, truth = hidden("threshold")
    result = audit(model, dim=dim, rtol=0.3, max_evaluations=90_000)
    assert result.status in ("estimated", "unreliable")
    assert result.interval[0] <= truth <= result.interval[1]


@pytest.mark.parametrize("budget", [1000, 3000, 12_000, 30_000, 45_000])
def test_no_budget_signs_off_the_ordinary_rival_alone(budget):
    model, dim, truth = hidden("range check")
    result = audit(model, dim=dim, max_evaluations=budget)
    assert result.evaluations <= budget
    assert result.probability > 0
    if result.interval[1] < truth / 2:
        assert result.status == "estimated"
        assert any("search for other failure regions" in warning for warning in result.warnings)


def on_the_plane(run, height):
    z = run.stream.normal(200, 6)
    z[:, 0] = height - run.stream.uniform(200).float().log() / height
    return z


@pytest.mark.parametrize("inside", [lambda x: 1 + 0 * x, lambda x: 80 * (x - 3)], ids=["flat", "steep"])
def test_a_cut_knows_a_region_near_its_own_by_the_margins_slope(inside):
    rest, run = searching(lambda x: torch.where((x[:, 0] > 5.7) & (x[:, 1] > 3), inside(x[:, 1]), x[:, 0] - 6))
    rest = rest.without(Cut.around(on_the_plane(run, 6) * torch.tensor([1.0, 0, 1, 1, 1, 1]), rest))
    z = run.stream.normal(20, 6)
    z[:, 0], z[:, 1] = 9, -5
    assert not rest(z).any()
    z[:, 1] = 3.5
    assert rest(z).all()


def test_a_failure_deep_behind_a_jump_is_seen_to_be_abrupt():
    rest, _ = searching(lambda x: step(x[:, 0] > 4))
    assert not rest.approach(torch.full((1, 6), 20.0), torch.ones(1, 1, dtype=torch.bool)).any()


def test_a_rival_that_no_search_could_follow_gets_its_own_descent():
    rest, run = searching(lambda x: torch.stack([x[:, 1:].square().sum(1) - 700, x[:, 0].floor() - 4.5], 1), 400)
    assert search_rest(rest, math.log(1e-9), run).found is None
    assert search_rest(replace(rest, unfollowed=frozenset([1])), math.log(1e-9), run).found.path.failures is not None


def test_a_rival_that_one_rough_run_passed_over_is_followed_under_every_distortion():
    # Inflated noise reaches the negligible plane first, and only offset noise favours the corner.
    rest, run = searching(lambda x: torch.stack([x[:, 0] - 8, x[:, 1:].amin(1) - 0.4], 1), 21)
    assert search_rest(rest, math.log(1e-12), run).found is None
    found = search_rest(replace(rest, has_near_rivals=True), math.log(1e-12), run).found
    assert found.levels.distortion.name == "offset noise"


def test_a_cut_holds_its_own_failures_and_not_those_on_the_way():
    rest, run = searching(lambda x: torch.maximum(x[:, 0] - 6, step((x[:, 0] > 4) & (x[:, 1] > 3))))
    z = on_the_plane(run, 6)
    rest = rest.without(Cut.around(z, rest))
    assert not rest(on_the_plane(run, 6)).any()
    z[:, 0], z[:, 1] = 4.5, 3.1
    assert rest(z).all()


def test_a_stray_among_few_failures_does_not_open_their_cut_to_its_region():
    rest, run = searching(lambda x: torch.maximum(x[:, 0] - 6, step(x[:, 1] > 5)))
    strays = on_the_plane(run, 5)[:, [1, 0, 2, 3, 4, 5]]
    rest = rest.without(Cut.around(torch.cat([on_the_plane(run, 6)[:11], strays[:1]]), rest))
    assert rest(strays).all()
    assert rest(on_the_plane(run, 6)).float().mean() < 0.2


def test_a_rival_that_only_fails_beside_the_followed_one_stays_in_the_rest():
    rest, run = searching(lambda x: torch.stack([x[:, 0] - 6, torch.minimum(x[:, 0] - 5.9, x[:, 1] - 1)], 1))
    z = on_the_plane(run, 6)
    rest = rest.without(Cut.around(z, rest))
    z[:, 1] = 2
    assert not rest(z).any()
    z[:, 0] = 5.95
    assert rest(z).all()


def test_nan_is_a_way_to_fail_of_its_own():
    rest, _ = searching(lambda x: torch.stack([x[:, 0], x[:, 1].sqrt() - 5], 1))
    margins = rest.approach.margins(torch.tensor([[1.0, 1, 0, 0, 0, 0], [-1.0, -1, 0, 0, 0, 0]]))
    assert ways_failed(margins).tolist() == [[True, False, False], [False, False, True]]


def test_a_negligible_rival_that_fails_early_does_not_hide_an_abrupt_one():
    rest, run = searching(lambda x: torch.stack([x[:, 1:].square().sum(1) - 700, step(x[:, 0] > 4.5)], 1), 400)
    found = search_rest(rest, math.log(1e-9), run).found
    assert abs(found.path.log_probability - math.log(tail(4.5))) < 3.5 * math.sqrt(found.path.variance) < 5


def test_a_negligible_region_that_crowds_the_scan_is_gone_round():
    frame = torch.linalg.qr(torch.randn(12, 12, generator=torch.Generator().manual_seed(0)))[0]

    def score(x):
        x = x @ frame
        return step((x[:, :4].square().sum(1) > 80) | (x[:, 4:].amin(1) > 1.2))

    rest, run = searching(score, 12)
    assert search_rest(rest, math.log(1e-11), run, rest.distortions()[:1]).found is None
    found = search_rest(rest, math.log(1e-11), run).found
    assert found.levels.distortion.name == "noise in unused directions"
    assert abs(found.path.log_probability - 8 * math.log(tail(1.2))) < 3.5 * math.sqrt(found.path.variance) < 5


def paraboloid(run, dim):
    """Its margin, and failures on its boundary. Nearly all inflated draws fail by it."""

    def margin(x):
        return x[:, 0] + 0.03 * (x[:, 3:].square().sum(1) - dim) - 8

    z = run.stream.normal(400, dim)
    z[:, 3:] *= 1.2
    z[:, 0] += 0.2 * run.stream.uniform(400).float() - margin(z)
    return margin, z


def test_a_jump_in_a_smooth_margin_is_followed_though_the_fringe_of_its_piece_is_reached_first():
    def score(x):
        return torch.maximum(margin(x), torch.where(x[:, 1:3].square().sum(1) > 36, 100.0, -50.0))

    margin, z = paraboloid(searching(lambda x: x[:, 0])[1], 200)
    rest, run = searching(score, 200)
    rest = rest.without(Cut.around(z, rest))
    found = search_rest(rest, math.log(1e-10), run, rest.distortions()[:1]).found
    assert found.region.unlike
    assert found.path.log_probability == pytest.approx(-18, abs=3 * tuning.DOUBT * math.sqrt(found.path.variance))


def test_the_cut_of_a_kinked_region_leaves_the_smooth_failures_beside_it():
    rest, run = searching(lambda x: torch.maximum(x[:, 0] - 6, step(x[:, 1] > 5)))
    smooth = on_the_plane(run, 6)
    kinked = rest.without(Cut.around(smooth, rest)).kinked()
    jumps = on_the_plane(run, 5)[:, [1, 0, 2, 3, 4, 5]]
    assert kinked(jumps).all()
    left = rest.without(replace(Cut.around(jumps, kinked), least_approach=None))
    assert not left(jumps).any()
    assert left(smooth).all()


@pytest.mark.parametrize(
    ("score", "budget", "again"),
    [
        (lambda x: x[:, 0] - 50, 10**6, [tuning.SECOND_SCAN]),
        (lambda x: x[:, 0] - 50, 19_000, [pytest.approx(0.75, abs=0.25)]),
        (lambda x: x[:, 0] - 9, 10**6, []),
    ],
    ids=["silent", "silent on a small budget", "with many hits"],
)
def test_a_silent_scan_is_made_again_as_far_as_the_budget_allows(monkeypatch, score, budget, again):
    counts, scan = [], Scan.__init__

    def counted(self, rest, distortion, count, *others):
        counts.extend([count] * (distortion.name == "inflated noise"))
        scan(self, rest, distortion, count, *others)

    monkeypatch.setattr(Scan, "__init__", counted)
    rest, run = searching(score, 700)
    with run.at_most(budget):
        assert search_rest(rest, math.log(1e-6), run).finished
    assert [count / counts[0] for count in counts[1:]] == again


def test_a_hurried_descent_that_sticks_in_a_sliver_is_made_again(monkeypatch):
    descend = DistortedLevels.descend

    def sticking(levels, hits, log_mass, count, log_floor, thinning):
        path = descend(levels, hits, log_mass, count, log_floor, thinning)
        return path._replace(log_probability=-5.0, variance=30.0, cut_short=True) if thinning == 1 else path

    monkeypatch.setattr(DistortedLevels, "descend", sticking)
    monkeypatch.setattr(
        DistortedLevels, "first_states", lambda *_: (Particles.first(torch.ones(0, 6), torch.ones(0)), 0)
    )
    rest, run = searching(lambda x: x[:, 0] - 7)
    search = search_rest(rest, math.log(1e-7), run, rest.distortions()[:1])
    assert (search.found, search.finished, search.stuck) == (None, True, False)


def test_a_small_rest_is_bounded_and_not_measured():
    rest, run = searching(lambda x: step(x[:, 0] > 7))
    search = search_rest(rest, math.log(1e-7), run)
    assert (search.found, search.finished) == (None, True)
    assert math.log(tail(7)) < search.log_bound < math.log(1e-7)


def test_a_small_rest_gets_larger_descents_while_only_their_error_is_large(monkeypatch):
    descend, counts = DistortedLevels.descend, []

    def rough(levels, hits, log_mass, count, *others):
        counts.append(count)
        path = descend(levels, hits, log_mass, 16, *others)
        return path._replace(log_probability=math.log(1e-12), variance=20 * counts[0] / count)

    monkeypatch.setattr(DistortedLevels, "descend", rough)
    rest, run = searching(lambda x: step(x[:, 0] > 7))
    search = search_rest(rest, math.log(1e-8), run, rest.distortions()[:1])
    assert (search.found, search.finished) == (None, True)
    assert counts == [counts[0] * more for more in (1, 2, 4)]
