"""Repeated work through joblib, with a seed per replication."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from gamemetrics.core.exceptions import check_count, check_size

T = TypeVar("T")
_PATIENCE = 3.0


def replication_seed(seed: int, index: int) -> int:
    """A seed that depends only on the study's seed and the replication's number."""
    return int(np.random.SeedSequence([seed, index]).generate_state(1, np.uint64)[0] >> np.uint64(1))


def root_seed(seed: Any) -> int:
    """An integer from whatever NumPy accepts as a seed, None included."""
    if isinstance(seed, int | np.integer) and seed >= 0:
        return int(seed)
    return int(np.random.default_rng(seed).integers(2**63))


def check_reps(reps: Any, least: int = 1) -> int:
    """A number of refits, if it is one that can be waited for."""
    reps = check_count("reps", reps, least)
    check_size("refits", reps, 1_000_000, "Ten thousand give a p-value to two digits; reps may hold a seed.")
    return reps


def progress_bar(total: int, label: str, progress: bool | None) -> Any:
    """A bar that is shown, hidden or, with None, appears once the work has taken a few seconds."""
    from tqdm.auto import tqdm

    delay = _PATIENCE if progress is None else 0
    return tqdm(total=total, desc=label, disable=not (progress or delay), delay=delay, leave=False)


def _run_batch(task: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    return [task(item) for item in items]


def run_all(
    task: Callable[[Any], T],
    items: Sequence[Any],
    n_jobs: int | None,
    progress: bool | None,
    label: str,
    threads: bool = False,
) -> Iterator[T]:
    """``task(item)`` for each item, in order, as results arrive."""
    from joblib import Parallel, delayed, effective_n_jobs

    workers = effective_n_jobs(n_jobs)
    # Batches spare workers from rebuilding the model for each item, yet are small enough to share out evenly.
    size = 1 if workers <= 1 else int(np.clip(len(items) // (16 * workers), 1, 10))
    batches = (delayed(_run_batch)(task, items[i : i + size]) for i in range(0, len(items), size))
    with progress_bar(len(items), label, progress) as bar:
        for results in Parallel(
            n_jobs=n_jobs, return_as="generator", batch_size=1, require="sharedmem" if threads else None
        )(batches):
            bar.update(len(results))
            yield from results
