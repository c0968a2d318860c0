"""A device changes no answer, and `auto` works wherever the CPU does. Tests run on a stand-in and any real one."""

import contextlib
import warnings
from unittest import mock

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import nnrare
from nnrare.problems import Exponential
from nnrare.support.bundled import MODELS
from tests.accelerator import accelerator
from tests.cases import Function, assert_near, assert_signed_off, audit, dense, plane, tail

REAL = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}


def device_fixture(*kinds):
    cases = [pytest.param((kind, False), id=f"pretend {kind}") for kind in kinds]
    cases += [pytest.param((kind, True), id=kind) for kind in kinds if REAL[kind]]

    @pytest.fixture(params=cases)
    def fixture(request):
        """Gives a context, since models are made outside it, on the CPU."""
        kind, real = request.param
        return contextlib.nullcontext if real else lambda: accelerator(kind, crude_erfc=kind == "mps")

    return fixture


device, cuda = device_fixture("cuda", "mps"), device_fixture("cuda")


@contextlib.contextmanager
def no_notice():
    with warnings.catch_warnings(action="error", category=nnrare.NnrareWarning):
        yield


@pytest.mark.parametrize(
    ("noise", "options", "height", "truth"),
    [
        ("gaussian:1", {}, 5, tail(5)),
        ("gaussian:1", {"clip": (-9, 9)}, 5, tail(5)),
        ("gaussian:1", {"clip": (-9, 9), "proof": False}, 5, tail(5)),
        ("uniform:1", {}, 0.99, 0.005),
        ("pareto:1,3", {}, 200, stats.pareto.sf(201.5, 3)),
    ],
)
def test_an_accelerator_gives_the_cpus_answer(device, noise, options, height, truth):
    model = plane(height)
    with device(), no_notice():
        assert_signed_off(audit(model, noise, device="auto", rtol=0.3, **options), truth)


@pytest.mark.parametrize("clip", [None, (0, 1)])
def test_an_accelerator_draws_from_envelopes(device, clip):
    model, x = nnrare.load_model(MODELS / "mlp_100.safetensors"), nnrare.load_data().input(0)
    on_cpu = nnrare.audit(model, x, "gaussian:0.1", clip=clip, rtol=0.1, device="cpu")
    with device(), no_notice():
        result = nnrare.audit(model, x, "gaussian:0.1", clip=clip, rtol=0.3, device="auto")
    assert_near(result, on_cpu.probability, status=("guaranteed",))


@pytest.mark.parametrize(
    ("noise", "fails"),
    [
        ("rotate:9+shift:1+zoom:0.1,uniform+blur:1+contrast:0.2+brightness:0.1", "class:1"),
        ("speckle:0.2+shot:9+impulse:0.05+dead:0.05+laplace:0.1", "top:2"),
        ("laplace:0.3", "change:0.6"),
    ],
)
def test_every_stage_and_event_runs_on_the_device(device, noise, fails):
    model = nn.Sequential(nn.Flatten(), *dense((torch.eye(3, 64).roll(27, 1), [0.02, 0, 0])))
    options = {"fails": fails, "clip": (-1, 1), "label": 0, "max_evaluations": 1500, "confidence": 0.999}
    x = torch.linspace(0.2, 0.7, 64).view(8, 8)
    low, high = nnrare.audit(model, x, noise, device="cpu", method="crude", **options).interval
    with device(), no_notice():
        plain, tilted = (
            nnrare.audit(model, x, noise, method=name, scout=False, **options) for name in ("crude", "averaged")
        )
    assert plain.interval[0] < high
    assert low < plain.interval[1]
    assert min(tilted.hits, plain.hits) > 0


@pytest.mark.parametrize("method", ["subset", "smc", "sweep", "soft-levels", "annealing", "cooling"])
def test_the_particle_methods_run_on_the_device(device, method):
    model = plane(3)
    with device(), no_notice():
        assert_near(audit(model, device="auto", method=method, rtol=0.4, clip=(-9, 9)), tail(3))


def test_far_quantiles_do_not_rest_on_the_devices_erfc():
    z = torch.linspace(-6, 14, 81)[:, None]
    with accelerator("mps", crude_erfc=True):
        pareto, waits = (law.from_normal(z.to("mps")).cpu() for law in (nnrare.Pareto(1, 8), Exponential()))
    log_tails = stats.norm.logsf(z.double().numpy())
    assert pareto.numpy() + 8 / 7 == pytest.approx(np.exp(-log_tails / 8), rel=1e-4)
    assert waits.numpy() == pytest.approx(-log_tails, rel=5e-4)


def test_a_callers_tf32_is_suspended_and_restored(cuda):
    # With ten bits, the weight and the first layer's sum are both off by enough to halve the answer.
    model = dense(([[1.0004, 0], [0, 1]], [300, 0]), ([[0, 0], [1.0004, 0]], [0, -305.12 - 0.004]))
    torch.set_float32_matmul_precision("high")
    try:
        with cuda(), no_notice():
            results = [audit(model, device="cuda", rtol=0.1, clip=clip) for clip in (None, (-20, 20))]
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    for result in results:
        assert_signed_off(result, tail(5))


class Convolved(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Conv2d(64, 64, 1, bias=False)
        self.layer.weight.data = torch.eye(64)[:, :, None, None] * 1.0004
        self.lift, self.level = nn.Buffer(torch.tensor([1000.0])), nn.Buffer(torch.tensor([1002 * 1.0004]))

    def forward(self, x):
        margin = self.layer(x + self.lift)[:, 0, 0, 0] - self.level
        return torch.stack([torch.zeros_like(margin), margin], 1)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_tf32_that_tracing_baked_in_is_turned_off(cuda):
    traced = torch.jit.trace(Convolved(), torch.zeros(1, 64, 2, 2))
    with cuda(), no_notice():
        result = nnrare.audit(traced, torch.zeros(64, 2, 2), "gaussian:1", device="cuda", method="crude", rtol=0.1)
    assert_signed_off(result, tail(2))


def test_a_card_that_is_counted_but_unusable_gives_way_to_the_cpu():
    ones = torch.ones

    def without_driver(*args, device=None, **kwargs):
        if device is not None and torch.device(device).type == "cuda":
            raise RuntimeError("The NVIDIA driver on your system is too old")
        return ones(*args, device=device, **kwargs)

    with mock.patch("torch.cuda.device_count", return_value=1), mock.patch("torch.ones", without_driver):
        with pytest.warns(nnrare.NnrareWarning, match="driver.*too old.*CPU"):
            assert_signed_off(audit(plane(5), device="auto"), tail(5))
        with pytest.raises(nnrare.InputError, match=r"too old.*--device cpu"):
            audit(plane(5), device="cuda")


class WithAttribute(nn.Module):
    def __init__(self):
        super().__init__()
        self.matrix = torch.tensor([[0.0, 1.0], [0.0, 0.0]])

    def forward(self, x):
        return x @ self.matrix - torch.arange(2, device=x.device) * 2


def test_a_plain_tensor_attribute_is_moved(device):
    model = WithAttribute()
    with device(), no_notice():
        assert_signed_off(audit(model, dim=2, device="auto", rtol=0.2), tail(2))
    assert model.matrix.device.type == "cpu"


def exported(folder):
    torch.export.save(torch.export.export(WithAttribute(), (torch.zeros(3, 2),)), folder / "m.pt2")
    return nnrare.load_model(folder / "m.pt2", trust=True)


def frozen(folder):
    return torch.jit.freeze(torch.jit.script(plane(2).eval()))


def closure(folder):
    weights = torch.tensor([1.0, 0.0])
    return Function(lambda x: x @ weights - 2)


def fails_in_the_tail(folder):
    """It passes every probe, and meets the host's tensor only under the noise."""
    zeros = torch.zeros(2)
    return Function(lambda x: (x + zeros if len(x) > 50 else x)[:, 0] - 2)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("make", [exported, frozen, closure, fails_in_the_tail])
def test_a_model_that_cannot_be_moved_runs_on_the_cpu(cuda, make, tmp_path):
    model = make(tmp_path)
    with cuda(), pytest.warns(nnrare.NnrareWarning, match="fails on cuda.*CPU"):
        assert_signed_off(audit(model, dim=2, device="auto", rtol=0.2), tail(2))


def test_float64_goes_to_the_cpu_where_the_accelerator_has_none():
    model, function = plane(3).double(), Function(lambda x: x[:, 0] - 1e7 - 0.2)
    problem = nnrare.Problem(lambda x: x[:, 0] - 1e7 - 0.2, stats.norm(1e7, 0.1), 1)
    for work, truth in [
        (lambda: audit(model, device="auto"), tail(3)),
        (lambda: nnrare.audit(function, np.array([1e7]), "gaussian:0.1", rtol=0.2), tail(2)),
        (lambda: nnrare.estimate(problem, device="auto", rtol=0.2), tail(2)),
    ]:
        with accelerator("mps"), pytest.warns(nnrare.NnrareWarning, match="float64.*CPU"):
            assert_signed_off(work(), truth)


def test_a_numpy_score_works_beside_an_accelerator(device):
    problem = nnrare.Problem(lambda x: np.sum(x, axis=1) - 3, nnrare.Gaussian(1), 2)
    with device(), no_notice():
        assert_signed_off(nnrare.estimate(problem, device="auto", rtol=0.2), tail(3 / 2**0.5))


@pytest.mark.parametrize("method", ["crude", "smc"])
def test_a_batch_that_exhausts_the_memory_is_halved(method):
    model = nn.Sequential(*plane(2), nn.Tanh(), nn.Hardtanh())
    with accelerator("cuda", most_rows=300), no_notice():
        assert_near(audit(model, device="auto", method=method, rtol=0.3), tail(2), status=("guaranteed", "estimated"))


class Recurrent(nn.Module):
    """Fails when the last of three steps is 2 or more. On a CPU it refuses a gradient as cuDNN does."""

    def __init__(self):
        super().__init__()
        self.layer = nn.LSTM(1, 4, batch_first=True)

    def forward(self, x):
        if x.is_cuda and x.requires_grad and torch.backends.cudnn.enabled and not REAL["cuda"]:
            x.register_hook(lambda _: torch._assert(False, "cudnn RNN backward can only be called in training mode"))
        margin = x[:, -1, 0] - 2 + 0 * self.layer(x)[0].sum((1, 2))
        return torch.stack([0 * margin, margin], 1)


def test_an_lstm_has_gradients_on_cuda():
    model = Recurrent()
    with contextlib.nullcontext() if REAL["cuda"] else accelerator("cuda"), no_notice():
        result = nnrare.audit(model, torch.zeros(3, 1), "gaussian:1", device="cuda", method="local", samples=500)
    assert_near(result, tail(2), status="estimated")
    assert torch.backends.cudnn.enabled
