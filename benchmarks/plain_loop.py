"""The yardstick of every benchmark: the sampling loop that anyone would write first."""

import time

import torch
from torch import Tensor, nn

_BATCH = 1000
_ROUNDS, _BATCHES_A_ROUND = 9, 20


def seconds_per_sample(model: nn.Module, x: Tensor, sigma: float) -> float:
    """The median time, on one thread, to draw noise for every element of `x`, run the model and take the argmax."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    generator, row, rounds = torch.Generator().manual_seed(0), x.reshape(1, -1), []
    try:
        with torch.no_grad():
            label = model(row).argmax(1)
            for _ in range(_ROUNDS):
                started = time.perf_counter()
                for _ in range(_BATCHES_A_ROUND):
                    noisy = row + sigma * torch.randn(_BATCH, row.shape[1], generator=generator)
                    int((model(noisy).argmax(1) != label).sum())
                rounds.append(time.perf_counter() - started)
    finally:
        torch.set_num_threads(threads)
    return sorted(rounds)[_ROUNDS // 2] / (_BATCHES_A_ROUND * _BATCH)
