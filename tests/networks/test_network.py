import pickle
import types

import cloudpickle
import pytest
import torch
from torch import nn
from torch.nn import functional as F

from nnrare.networks import load_model, prepare
from nnrare.support.errors import InputError, NnrareWarning

CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


class Net(nn.Module):
    """Two linear layers, joined by the given forward function."""

    def __init__(self, forward, outputs=3):
        super().__init__()
        self.a, self.b, self.run = nn.Linear(6, 6), nn.Linear(6, outputs), forward

    def logits(self, x):
        return self.b(F.relu(self.a(x)))

    def forward(self, x):
        return self.run(self, x)


def scripted(model):
    with pytest.warns((DeprecationWarning, FutureWarning)):
        return torch.jit.script(model)


def assert_dense(network, scores):
    x = 5 * torch.randn(50, network.features)
    torch.testing.assert_close(network(x), scores(x), atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(
        torch.from_numpy(network.dense(x.double().numpy())).float(), scores(x), atol=1e-4, rtol=1e-4
    )


DENSE = {
    "functional": lambda m, x: m.b(F.relu(m.a(x.view(-1, 6)))),
    "in place": lambda m, x: m.b(m.a(x).relu_()),
    "clamp at zero": lambda m, x: m.b(m.a(x).clamp(min=0)),
    "normalises": lambda m, x: m.logits((x - torch.arange(6.0)) / 0.3),
    "normalises in place": lambda m, x: m.logits(x.sub_(0.5).mul_(2)),
    "negates": lambda m, x: -m.logits(1 - x) * 2,
    "subtracts from a tensor": lambda m, x: m.logits(torch.sub(torch.ones(6), x, alpha=3)),
    "transposes": lambda m, x: m.logits(x.view(-1, 2, 3).transpose(1, 2).flatten(1)),
    "slices": lambda m, x: m.logits(x)[:, 1:],
    "columns": lambda m, x: (m.b.weight @ (m.a.weight @ x.T).relu()).T,
    "linear": lambda m, x: m.b(m.a(x)),
    "rectifies the input": lambda m, x: m.b(x.relu()),
    "squeezes": lambda m, x: m.logits(x).squeeze(),
}


@pytest.mark.parametrize("name", DENSE)
def test_dense_networks_are_recognised_however_written(name):
    model = Net(DENSE[name]).requires_grad_(False)
    assert_dense(prepare(model, (6,), CPU), lambda x: model(x.clone()))


def far_jump(model, x):
    scores = model.logits(x)
    return scores + 1 if max(x.flatten().tolist()) > 1e6 else scores


NOT_DENSE = {
    "skip connection": lambda m, x: m.b(m.a(x).relu() + x),
    "far clamp": lambda m, x: m.logits(x.clamp(-1e6, 1e6)),
    "far floor": lambda m, x: m.logits(x.clamp(min=-1e6)),
    "relu6": lambda m, x: m.b(F.relu6(m.a(x) * 1e-6)),
    "leaky": lambda m, x: m.b(F.leaky_relu(m.a(x), 1e-9)),
    "branch": lambda m, x: m.logits(x) if x.max() < 1e6 else -m.logits(x),
    "branch through a list": far_jump,
    "branch through numpy": lambda m, x: m.logits(x) if x.detach().numpy().max() < 1e6 else -m.logits(x),
    "branch through data": lambda m, x: m.logits(x) if x.data.abs().max() < 1e6 else -m.logits(x),
    "square": lambda m, x: m.logits(x + 1e-12 * x * x),
    "reciprocal": lambda m, x: m.logits(torch.ones(6) / (x + 1e4)),
    "half precision": lambda m, x: m.logits(x.half().float()),
    "clamps a view": lambda m, x: (x[:, :1].clamp_(max=1e6), m.logits(x))[1],
    "rectifies a view": lambda m, x: (x[:, :1].add_(1e6).relu_(), m.logits(x))[1],
    "shared over positions": lambda m, x: m.logits(F.linear(x.view(-1, 3, 2), torch.eye(2)).flatten(1)),
}


@pytest.mark.parametrize("name", NOT_DENSE)
def test_anything_else_is_not_dense_even_if_it_only_shows_far_away(name):
    assert prepare(Net(NOT_DENSE[name]), (6,), CPU).dense is None


def test_hooks_and_subclasses_count():
    class Capped(nn.ReLU):
        def forward(self, x):
            return x.clamp(0, 1e6)

    assert prepare(nn.Sequential(nn.Linear(6, 6), Capped(), nn.Linear(6, 3)), (6,), CPU).dense is None
    hooked = nn.Sequential(nn.Linear(6, 6), nn.ReLU(), nn.Linear(6, 3))
    hooked[1].register_forward_hook(lambda module, args, output: output.clamp(max=1e6))
    assert prepare(hooked, (6,), CPU).dense is None


def test_a_training_module_gives_the_evaluation_answer_and_is_left_alone():
    model = nn.Sequential(nn.Linear(6, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Dropout(), nn.Linear(8, 3))
    model(torch.randn(20, 6))
    before = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    generator = torch.get_rng_state()
    network = prepare(model, (6,), CPU)
    assert torch.equal(torch.get_rng_state(), generator)
    network(torch.randn(4, 6, requires_grad=True)).sum().backward()
    assert all(module.training for module in model.modules())
    assert all(parameter.requires_grad and parameter.grad is None for parameter in model.parameters())
    assert all(torch.equal(tensor, before[name]) for name, tensor in model.state_dict().items())
    assert_dense(network, model.eval().requires_grad_(False))


HEADS = {
    "softmax": (lambda z: F.softmax(z, dim=1), False),
    "log softmax": (nn.LogSoftmax(dim=-1), False),
    "log of softmax": (lambda z: z.softmax(1).log(), False),
    "exp of log softmax": (lambda z: z.log_softmax(1).exp(), False),
    "sigmoid": (torch.sigmoid, False),
    "relu": (F.relu, True),
    "relu in place": (nn.ReLU(inplace=True), True),
    "relu then softmax": (lambda z: z.relu().softmax(1), True),
    "softmax then relu": (lambda z: z.softmax(1).relu(), False),
}


@pytest.mark.parametrize("name", HEADS)
@pytest.mark.parametrize("dense", [True, False])
def test_heads_are_removed(name, dense):
    head, floored = HEADS[name]
    body = (lambda m, x: 50 * m.logits(x)) if dense else (lambda m, x: 50 * m.logits(x.sin()))
    model = Net(lambda m, x: head(body(m, x)))
    network = prepare(model, (6,), CPU)
    x = 10 * torch.randn(20, 6)
    with torch.inference_mode():
        torch.testing.assert_close(network(x), body(model, x))
    assert (network.floored, network.differentiable, network.dense is not None) == (floored, True, dense)


def test_a_softmax_that_is_not_last_stays():
    model = Net(lambda m, x: m.logits(x).softmax(1).mul_(torch.tensor([1.0, 2.0, 3.0])))
    x = torch.randn(4, 6)
    with torch.no_grad():
        torch.testing.assert_close(prepare(model, (6,), CPU)(x), model(x))


def test_probabilities_from_an_opaque_module_are_logged():
    body = nn.Sequential(nn.Linear(6, 6), nn.Tanh(), nn.Linear(6, 3)).requires_grad_(False)
    x = torch.randn(4, 6)
    network = prepare(scripted(nn.Sequential(body, nn.Softmax(dim=1))), (6,), CPU)
    torch.testing.assert_close(pickle.loads(cloudpickle.dumps(network))(x), body(x).log_softmax(1))


def test_a_scripted_dense_network_loses_its_head():
    body = nn.Sequential(nn.Linear(6, 6), nn.ReLU(), nn.Linear(6, 3)).requires_grad_(False)
    assert_dense(prepare(scripted(nn.Sequential(body, nn.Softmax(dim=1))), (6,), CPU), body)


@pytest.mark.parametrize("head", [lambda z: z, lambda z: z.squeeze(1), torch.sigmoid, lambda z: z.sigmoid().view(-1)])
def test_one_output_becomes_two_scores(head):
    model = Net(lambda m, x: head(m.logits(x)), outputs=1).requires_grad_(False)
    network = prepare(model, (6,), CPU)
    assert network.classes == 2
    assert_dense(network, lambda x: F.pad(model.logits(x), (1, 0)))


def test_a_hand_written_sigmoid_is_cut_at_one_half():
    model = Net(lambda m, x: 1 / (1 + (-m.logits(x)).exp()), outputs=1).requires_grad_(False)
    with pytest.warns(NnrareWarning, match="threshold at 1/2"):
        network = prepare(model, (6,), CPU)
    x = torch.randn(9, 6)
    torch.testing.assert_close(network(x)[:, 1:], model.logits(x))


def test_a_bounded_logit_is_not_taken_for_a_probability():
    model = nn.Sequential(nn.Linear(6, 2), nn.Sigmoid(), nn.Linear(2, 1)).requires_grad_(False)
    model[2].weight.fill_(0.1), model[2].bias.fill_(0.1)
    assert prepare(model, (6,), CPU).predict(torch.randn(9, 6)).tolist() == [1] * 9


@pytest.mark.parametrize(
    "wrap",
    [
        lambda z: (z,),
        lambda z: (z, None, torch.zeros(len(z), 2, 2)),
        lambda z: {"logits": z, "features": torch.zeros(len(z), 9)},
        lambda z: types.SimpleNamespace(logits=z),
    ],
)
def test_scores_are_found_in_containers(wrap):
    model = Net(lambda m, x: wrap(m.logits(x))).requires_grad_(False)
    assert_dense(prepare(model, (6,), CPU), model.logits)


@pytest.mark.parametrize(
    ("forward", "message"),
    [
        (lambda m, x: (m.logits(x), m.a(x)), "2 tensors that could be the scores"),
        (lambda m, x: m.logits(F.dropout(x)), "different scores for the same input"),
        (lambda m, x: m.logits(x).softmax(0), "depend on the rest of the batch"),
        (lambda m, x: m.logits(x).argmax(1), "floating-point score"),
        (lambda m, x: m.logits(x.view(1, 6)), "any batch size"),
    ],
)
def test_what_is_not_a_classifier_is_refused(forward, message):
    model, generator = Net(forward), torch.get_rng_state()
    with pytest.raises(InputError, match=message):
        prepare(model, (6,), CPU)
    assert torch.equal(torch.get_rng_state(), generator)


def convolutional(channels):
    return nn.Sequential(nn.Conv2d(channels, 2, 3), nn.ReLU(), nn.Flatten(), nn.Linear(72, 3)).requires_grad_(False)


@pytest.mark.parametrize("shape", [(64,), (8, 8), (1, 8, 8), (8, 8, 1), (64, 1)])
def test_grey_images_fit_in_any_form(shape):
    model, x = convolutional(1), torch.rand(3, 64)
    network = prepare(model, shape, CPU)
    torch.testing.assert_close(network(x), model(x.view(3, 1, 8, 8)))
    assert network.dense is None
    assert network.cost == 72 * 9 + 72 + 72 * 3


def test_channels_last_data_is_transposed():
    model, x = convolutional(3), torch.rand(3, 8, 8, 3)
    with pytest.warns(NnrareWarning, match="8x8x3 are transposed to the model's 3x8x8"):
        network = prepare(model, (8, 8, 3), CPU)
    torch.testing.assert_close(network(x.flatten(1)), model(x.permute(0, 3, 1, 2)))


def test_a_wrong_shape_names_both():
    with pytest.raises(InputError, match=r"shape 784, but the data's have shape 3x32x32"):
        prepare(load_model(), (3, 32, 32), CPU)
    with pytest.raises(InputError, match=r"shape 7 \(its first layer takes 6 values\)"):
        prepare(Net(Net.logits), (7,), CPU)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_other_precisions_take_float32_and_keep_their_digits(dtype):
    model, x = Net(Net.logits).requires_grad_(False).to(dtype), torch.randn(4, 6)
    network = prepare(model, (6,), CPU)
    torch.testing.assert_close(network(x), model(x.to(dtype)).to(torch.promote_types(dtype, torch.float32)))
    assert (network.dense is not None) == (dtype == torch.float64)


@pytest.mark.parametrize(
    "forward",
    [
        lambda m, x: m.logits(torch.from_numpy(x.numpy())),
        lambda m, x: m.logits(x.round()),
        lambda m, x: m.logits(x).detach(),
    ],
)
def test_a_model_without_gradients_still_scores(forward):
    network = prepare(Net(forward), (6,), CPU)
    assert not network.differentiable
    assert network(torch.rand(2, 6, requires_grad=True)).shape == (2, 3)


def test_the_callers_input_is_never_written():
    x = torch.ones(2, 6)
    prepare(Net(DENSE["normalises in place"]), (6,), CPU)(x)
    assert (x == 1).all()


@pytest.mark.parametrize("rows", [0, 1, 7, 4096])
def test_any_batch_size_gives_the_same_scores(rows):
    model = nn.Sequential(nn.Linear(6, 1000), nn.ReLU(), nn.Linear(1000, 3)).requires_grad_(False)
    network, x = prepare(model, (6,), CPU), torch.randn(rows, 6)
    assert network.batch_size < 4096
    torch.testing.assert_close(network(x), model(x))
    assert torch.equal(network.predict(x), model(x).argmax(1))


def test_a_nan_score_is_never_the_prediction():
    network = prepare(Net(lambda m, x: x[:, :3].sqrt()), (6,), CPU)
    assert network.predict(torch.tensor([[-1.0, 1, 4, 0, 0, 0]])).tolist() == [2]


def test_weight_normalisation_can_be_copied():
    with pytest.warns(FutureWarning):
        model = nn.Sequential(nn.utils.weight_norm(nn.Linear(6, 3)))
    assert_dense(prepare(model, (6,), CPU), lambda x: model(x).detach())


def test_it_works_under_inference_mode_and_another_default_device():
    with torch.inference_mode(), torch.device("meta"):
        network = prepare(load_model(), (1, 28, 28), CPU)
    assert network.differentiable
    assert [weight.shape for weight in network.dense.weights] == [(20, 784), (20, 20), (10, 20)]
