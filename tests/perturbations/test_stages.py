"""Each stage does to an input what its definition says, by an independent implementation where there is one."""

import math

import numpy as np
import pytest
import torch
from scipy import ndimage, stats

import nnrare
from nnrare.perturbations import Chain, ChainDraws, InputSpace
from nnrare.support.stream import Stream

IMAGE = torch.rand(3, 9, 14, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def noisy(spec, draws, x=IMAGE, **space):
    draws = torch.tensor(draws, dtype=x.dtype)
    return (
        ChainDraws(Chain(spec), InputSpace.checked(x.shape, **space)).steps(x.flatten(), draws)[-1].view(-1, *x.shape)
    )


def drawn(spec, x, count=20_000, **space):
    chain = ChainDraws(Chain(spec), InputSpace.checked(x.shape, **space))
    draws = chain.law.draw(Stream(0, device=torch.device("cpu")), count, chain.dim)
    return chain.steps(x.flatten(), draws)[-1].view(-1, *x.shape).double().numpy()


def zoomed(image, factor):
    centre = (np.array(image.shape) - 1) / 2
    return ndimage.affine_transform(image, [1 / factor] * 2, centre - centre / factor, order=1, mode="grid-constant")


BY_SCIPY = {
    "rotate:1": (
        [[31.0], [-100.0]],
        lambda x, n: ndimage.rotate(x, n[0], reshape=False, order=1, mode="grid-constant"),
    ),
    "shift:1": ([[2.3, -0.6], [-20.0, 0.0]], lambda x, n: ndimage.shift(x, n[::-1], order=1, mode="grid-constant")),
    "zoom:1": ([[0.3], [-0.5]], lambda x, n: zoomed(x, math.exp(n[0]))),
    "blur:1": ([[0.6], [-5.0], [0.0]], lambda x, n: ndimage.gaussian_filter(x, abs(n[0]), mode="nearest", truncate=9)),
    "brightness:1": ([[0.2], [-3.0]], lambda x, n: x + n[0]),
    "contrast:1": ([[0.4], [-1.0]], lambda x, n: x.mean() + math.exp(n[0]) * (x - x.mean())),
}


@pytest.mark.parametrize("spec", BY_SCIPY)
def test_an_image_stage_matches_scipy_in_every_layout(spec):
    draws, reference = BY_SCIPY[spec]
    expected = np.array([[reference(channel, row) for channel in IMAGE.numpy()] for row in draws])
    assert noisy(spec, draws).numpy() == pytest.approx(expected, abs=1e-9)
    assert noisy(spec, draws, IMAGE[0]).numpy() == pytest.approx(expected[:, 0], abs=1e-9)
    assert noisy(spec, draws, IMAGE.permute(1, 2, 0)).numpy() == pytest.approx(expected.transpose(0, 2, 3, 1), abs=1e-9)
    square = IMAGE[:, :, :9]
    assert torch.equal(noisy(spec, draws, square.flatten()), noisy(spec, draws, square).flatten(1))


@pytest.mark.parametrize("spec", BY_SCIPY)
def test_an_image_stage_has_the_gradient_of_its_values(spec):
    chain = ChainDraws(Chain(spec), InputSpace(IMAGE.shape))
    draws = torch.full((1, chain.dim), 0.737, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda draws: chain.steps(IMAGE.flatten(), draws)[-1][:, ::37], draws)


def test_stages_apply_from_left_to_right():
    x = torch.tensor([2.0])
    assert noisy("brightness:1+speckle:1", [[1.0, 0.5]], x).item() == 4.5
    assert noisy("speckle:1+brightness:1", [[0.5, 1.0]], x).item() == 4


def test_a_uniform_parameter_stays_within_its_bounds():
    offsets = drawn("brightness:0.5,uniform", torch.zeros(1))[:, 0]
    assert stats.kstest(offsets, stats.uniform(-0.5, 1).cdf).pvalue > 1e-3


def test_shot_noise_counts_photons():
    counts = 4 * drawn("shot:4", torch.tensor([-1.0, 0.0, 0.1, 1.5]))
    assert not counts[:, :2].any()
    for column, rate in ((2, 0.4), (3, 6)):
        seen = np.bincount(np.minimum(counts[:, column], top := round(rate + 3)).astype(int))
        expected = np.append(stats.poisson.pmf(range(top), rate), stats.poisson.sf(top - 1, rate))
        assert stats.chisquare(seen, len(counts) * expected).pvalue > 1e-3


@pytest.mark.parametrize(("clip", "ends"), [(None, (0, 1)), ((-2, 5), (-2, 5))])
def test_an_impulse_goes_to_either_end_equally(clip, ends):
    values = drawn("impulse:0.4", torch.tensor([0.25]), clip=clip)
    seen = [(values == value).sum() for value in (*ends, 0.25)]
    assert stats.chisquare(seen, len(values) * np.array([0.2, 0.2, 0.6])).pvalue > 1e-3


def test_a_pixel_dies_in_all_its_channels():
    dead = drawn("dead:0.1", torch.ones(3, 5, 5), 2000) == 0
    assert (dead == dead[:, :1]).all()
    assert stats.binomtest(dead[:, 0].sum(), dead[:, 0].size, 0.1).pvalue > 1e-3


@pytest.mark.parametrize(
    ("spec", "message"),
    [("rotate:5", "rotate needs images.*shape 4"), ("gaussian:1+blur:1", "blur needs"), ("impulse:0.1", "open end")],
)
def test_a_stage_that_does_not_suit_the_data_is_refused(spec, message):
    with pytest.raises(nnrare.InputError, match=message):
        Chain(spec).check(InputSpace.checked([4], clip=(0, math.inf)))


def test_a_guess_at_the_layout_is_announced():
    with pytest.warns(nnrare.NnrareWarning, match="192 values are read as images of 3x8x8"):
        Chain("shift:1").check(InputSpace((192,)))
