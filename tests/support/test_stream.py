import numpy as np
import torch
from scipy import stats

from nnrare.support.stream import Stream

CPU = torch.device("cpu")


def test_normals_have_the_right_body_and_tails():
    stream = Stream(0, device=CPU)
    assert stats.kstest(stream.normal(20_000).numpy(), "norm").pvalue > 0.01
    draws = torch.cat([(z := stream.normal(2_000_000))[z.abs() > 3.5] for _ in range(10)]).numpy()
    for height in (3.5, 4.0, 4.5):
        assert (
            stats.binomtest(int((np.abs(draws) > height).sum()), 20_000_000, 2 * stats.norm.sf(height)).pvalue > 0.001
        )
    assert stats.binomtest(int((draws > 4.1).sum()), int((np.abs(draws) > 4.1).sum())).pvalue > 0.001


def test_the_far_tail_reaches_beyond_float32_uniforms():
    stream = Stream(0, device=CPU)

    class NearOne:
        bit_generator, integers, poisson = stream.numpy.bit_generator, stream.numpy.integers, stream.numpy.poisson

        def random(self, count):
            return np.full(count, 1 - 1e-12)

    stream.numpy = NearOne()
    assert stream.normal(200_000).abs().max() > 8


def test_every_bit_of_the_key_counts():
    draws = [Stream(*key, device=CPU).normal(4) for key in [(1,), (1,), (2**32 + 1,), (1, 0)]]
    assert torch.equal(draws[0], draws[1])
    assert not torch.equal(draws[0], draws[2])
    assert not torch.equal(draws[0], draws[3])
