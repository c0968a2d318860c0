"""What the benchmarks share: one thread, runs that resume, tables and verdicts."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_limits
from tqdm import tqdm


def use_one_thread() -> None:
    import scipy.linalg  # noqa: F401  (threadpoolctl sees only the BLAS libraries that are already loaded)

    torch.set_num_threads(1)
    threadpool_limits(1)


def resume(work: Callable[[Any], Any], jobs: Sequence[tuple[Any, ...]], out: Path, workers: int) -> dict[Any, Any]:
    """What `work` gives for each job, as JSON values. All but None are kept in `out`, and not worked out again."""
    out.parent.mkdir(parents=True, exist_ok=True)
    lines = out.read_text().splitlines() if out.exists() else []
    done = {tuple(job): values for job, values in map(json.loads, lines)}
    missing = [job for job in jobs if job not in done]
    with ProcessPoolExecutor(workers, initializer=use_one_thread) as pool, out.open("a") as file:
        pending = {pool.submit(work, job): job for job in missing}
        try:
            for future in tqdm(as_completed(pending), total=len(missing), disable=None):
                if (values := future.result()) is not None:
                    done[pending[future]] = values
                    print(json.dumps([pending[future], values]), file=file, flush=True)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
    return {job: done[job] for job in jobs if done.get(job) is not None}


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, each row as soon as it is known."""
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def print_verdicts(verdicts: Mapping[str, bool]) -> bool:
    """Whether all are met."""
    for target, met in verdicts.items():
        print("met   " if met else "MISSED", target)
    return all(verdicts.values())
