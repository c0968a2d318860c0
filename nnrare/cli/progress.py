"""A progress bar on standard error, which appears only on a terminal and only once work has gone on a while."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

_QUIET_SECONDS = 1.0


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int | None], None]]:
    """A callback that shows one bar at a time, for the latest stage."""
    started = time.monotonic()
    bars: dict[tuple[str, int | None], tqdm] = {}

    def close() -> None:
        while bars:
            bars.popitem()[1].close()

    def show(stage: str, done: int, total: int | None) -> None:
        if time.monotonic() - started < _QUIET_SECONDS:
            return
        if (stage, total) not in bars:
            close()
            large = (total or done) >= 10_000
            bars[stage, total] = tqdm(
                desc=stage, initial=done, total=total, leave=False, disable=None, unit="", unit_scale=large
            )
        bars[stage, total].update(done - bars[stage, total].n)

    try:
        yield show
    finally:
        close()
