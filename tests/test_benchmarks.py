"""The benchmarks' own logic, and their peers, since a wrong yardstick would flatter us."""

import json
import math
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats

import nnrare
from benchmarks import calibration, convergence, exact, networks, plain, references, speed
from benchmarks.networks import CALIBRATED, RESNET, SMALL, Audit, reference
from benchmarks.scores import Trial, verdicts
from benchmarks.speed import Timing
from nnrare.estimators import METHODS
from tests.accelerator import accelerator


def trials(held, missed, status="checked", off=0.3):
    return [Trial(shift, shift - 0.1, shift + 0.1, status, 1, 0.0) for shift in [0.0] * held + [off] * missed]


@pytest.mark.parametrize(
    ("cases", "kept"),
    [
        ([trials(190, 10), trials(184, 16)], [True, True, True, True]),
        ([trials(184, 16), trials(184, 16)], [False, True, True, True]),
        ([trials(1000, 0), trials(170, 30)], [True, False, True, True]),
        ([trials(199, 1, off=-0.7)], [True, True, False, True]),
        ([trials(180, 0), trials(19, 1, "unreliable", off=-0.7)], [True, True, True, False]),
    ],
)
def test_each_promise_can_fail_alone(cases, kept):
    assert list(verdicts({str(number): case for number, case in enumerate(cases)}).values()) == kept


def test_a_references_error_is_added_in_quadrature():
    assert Trial(0.14, 0.04, 0.24, "checked", 1, 0.0, 0.051).holds
    assert not Trial(0.15, 0.05, 0.25, "checked", 1, 0.0, 0.051).holds


def test_the_calibration_resumes_and_prints_its_table(tmp_path, monkeypatch, capsys):
    out = tmp_path / "runs.jsonl"
    for seeds in (2, 3):
        command = ["exact", "--only", "two-sided network", "--seeds", str(seeds), "--workers", "1", "--out", str(out)]
        monkeypatch.setattr(sys, "argv", ["calibration", *command])
        calibration.main()
    assert len(out.read_text().splitlines()) == 3
    assert "| two-sided network | 5.07e-07 |" in capsys.readouterr().out


def test_every_method_and_audit_has_something_to_be_judged_by():
    assert (
        set(exact.SPECIALISTS)
        < set(METHODS)
        == {"auto", *(job.method for job in calibration.jobs("methods", range(1)))}
    )
    assert all(0 < reference(audit)[1] < rtol / 1.96 / 2 for audit, rtol in CALIBRATED.items())


def test_the_convolution_behind_the_clipped_cases():
    draws = np.random.default_rng(0).standard_normal((400_000, 8)).clip(0).sum(1)
    assert stats.binomtest(int((draws >= 7).sum()), len(draws), exact._rectified_sum_tail(8, 7)).pvalue > 0.001


@pytest.mark.parametrize(
    ("peer", "samples"), [(plain.crude, 5000), (plain.single_point, 2000), (plain.subset, 1000), (plain.langevin, 64)]
)
def test_the_plain_peers_agree_with_the_guarantee(peer, samples):
    audit = Audit("mlp_20x20", 0, "gaussian:0.22")
    margin = plain.Margin(audit)
    estimates = [peer(margin, samples, seed) for seed in range(8)]
    truth = audit(rtol=0.02).probability
    # One point leaves the other rivals out, so it may be low.
    assert 0.7 * truth < np.mean(estimates) < truth + 5 * math.hypot(stats.sem(estimates), 0.01 * truth)


@pytest.mark.parametrize("peer", [plain.crude, plain.single_point, plain.subset, plain.langevin])
def test_the_plain_peers_run_on_an_accelerator(peer):
    audit = Audit("mlp_20x20", 0, "gaussian:0.5")
    truth = audit(method="crude", rtol=0.05).probability
    with accelerator("cuda"):
        # A quarter of the draws fail, so the standard error is 8%. One point leaves the other rivals out.
        assert 0.2 * truth < peer(plain.Margin(audit, torch.device("cuda", 0)), 500, 0) < 1.4 * truth


def test_openturns_agrees_with_the_long_run():
    pytest.importorskip("openturns")
    from benchmarks.openturns_peer import OpenTurns

    # A thousand samples have a standard error of a tenth.
    assert OpenTurns(SMALL).form_sampling(1000, 0) == pytest.approx(reference(SMALL)[0], rel=0.35)


def test_a_peer_is_wrong_only_when_it_is_clearly_off_and_its_time_follows_its_spread():
    assert Timing([0.49, 0.5, 0.51], 1, 1, 0.01).is_wrong
    assert Timing([0, 0], 1, 1, 0.01).is_wrong
    assert not Timing([0.1, 0.5, 1.2], 1, 1, 0.01).is_wrong
    assert Timing([0.9, 1, 1.1], 2, 1, 0.01).to_target == pytest.approx(2 * 1.96**2)
    assert Timing([0.99, 1, 1.01], 2, 1, 0.01, scales_down=False).to_target == 2


def test_the_residual_network_classifies_and_the_peers_fold_it_faithfully():
    data, model = nnrare.load_data(), RESNET.model.eval()
    with torch.no_grad():
        scores = model(torch.stack([data.input(row) for row in range(40)]).view(-1, 1, 28, 28))
    assert (scores.argmax(1) == torch.tensor([data.label(row) for row in range(40)])).sum() >= 38
    margin, (own, rival) = plain.Margin(RESNET), scores[0].topk(2).values
    assert margin(torch.zeros(2, 784))[0].item() == pytest.approx((rival - own).item(), abs=1e-3)
    margin(torch.zeros(1, 784, requires_grad=True))
    assert margin.evaluations == 2 + 3


def test_the_models_time_holds_its_backward_pass_and_nothing_after_it(monkeypatch):
    auto, clock = speed.Auto(SMALL), [0.0]
    monkeypatch.setattr(speed, "time", SimpleNamespace(perf_counter=lambda: clock[0]))

    def taking(x, forward, backward):
        clock[0] += forward
        y = 2 * x
        y.grad_fn.register_hook(lambda *_: clock.__setitem__(0, clock[0] + backward))
        return y

    x = torch.zeros(1, 784, requires_grad=True)
    torch.autograd.grad(taking(auto._clocked(lambda x: taking(x, 1, 2), taking(x, 10, 20)), 100, 200).sum(), x)
    assert (auto.in_model, clock[0]) == (3, 333)


def test_a_folded_models_time_is_clocked_too():
    auto = speed.Auto(RESNET)
    assert auto._network.is_folded
    auto._network(torch.zeros(1, 784))
    assert auto.in_model > 0


def test_one_reference_is_added_by_the_chosen_method(tmp_path, monkeypatch):
    audit, file = Audit("mlp_20x20", 0, "gaussian:0.3"), tmp_path / "references.json"
    file.write_text('{"other": 1}')
    for module in (networks, references):
        monkeypatch.setattr(module, "REFERENCES", file)
    monkeypatch.setattr(references, "RESNET", audit)
    with pytest.raises(SystemExit, match="has no long run"):
        reference(audit)
    command = ["--only", "0, gaussian:0.3", "--method", "crude", "--max-evaluations", "5000"]
    monkeypatch.setattr(sys, "argv", ["references", *command])
    references.main()
    probability, error = reference(audit)
    assert error == pytest.approx(math.sqrt((1 - probability) / probability / 5000), rel=0.2)
    assert len(json.loads(file.read_text())) == 2


def test_a_points_error_is_that_of_two_runs_in_three():
    assert convergence.point([(1.0, 10), (0.25, 20), (0.0, 30)], 1.0) == (20, math.log(4))
    assert convergence.point([(1.0, 10), (0.0, 20), (0.0, 30)], 1.0).error == math.inf


def test_every_method_is_plotted_at_about_its_budget(tmp_path, monkeypatch):
    monkeypatch.setattr("benchmarks.common.ProcessPoolExecutor", lambda *_, **__: ThreadPoolExecutor(1))
    monkeypatch.setitem(convergence.CASES, "cnn", SMALL)
    out, figure = tmp_path / "runs.jsonl", tmp_path / "figure.svg"
    command = ["--cases", "cnn", "--budgets", "3000", "--seeds", "1", "--out", str(out), "--figure", str(figure)]
    monkeypatch.setattr(sys, "argv", ["convergence", *command])
    convergence.main()
    spent = {job[1]: values[1] for job, values in map(json.loads, out.read_text().splitlines())}
    assert all(1500 < spent[peer] < 6000 and peer in figure.read_text() for peer in convergence.PEERS)
    assert spent["auto"] <= 3000
