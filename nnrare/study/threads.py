"""A fixed number of threads, for processes that nnrare owns: the command line and its workers."""

from collections.abc import Iterator
from contextlib import contextmanager

import scipy.linalg  # noqa: F401  (threadpoolctl sees only the BLAS libraries that are already loaded)
import torch
from threadpoolctl import threadpool_limits

from nnrare.support.checks import whole
from nnrare.support.counts import MOST_THREADS


@contextmanager
def fixed_threads(count: int) -> Iterator[None]:
    """Float32 sums depend on how they are split among threads, and BLAS pools fight torch's for the cores."""
    count, before = whole("threads", count, MOST_THREADS), torch.get_num_threads()
    with threadpool_limits(1, user_api="blas"):
        torch.set_num_threads(count)
        try:
            yield
        finally:
            torch.set_num_threads(before)
