"""Seeds, progress bars and joblib, for work that splits into independent tasks."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

type RandomSeed = int | Sequence[int] | np.random.Generator | np.random.SeedSequence | None

_TASKS_PER_WORKER = 8


def spawn_seeds(random_seed: RandomSeed, count: int) -> list[np.random.SeedSequence]:
    """Return one independent seed for each task, whatever the number of workers."""
    entropy = np.random.default_rng(random_seed).integers(2**63, size=4)
    return np.random.SeedSequence(entropy.tolist()).spawn(count)


@contextmanager
def progress(total: int | None, description: str, enabled: bool) -> Iterator[Callable[..., None]]:
    """Show a progress bar on standard error; yield ``advance(steps=1)``.

    ``total`` is ``None`` for work of unknown length.
    """
    if not enabled:
        yield lambda steps=1: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, redirect_stdout=False, redirect_stderr=False) as bar:
        task = bar.add_task(description, total=total)
        yield lambda steps=1: bar.advance(task, steps)


def run_tasks[T](
    function: Callable[..., T],
    tasks: Iterable[tuple[Any, ...]],
    *,
    n_jobs: int | None = None,
    progressbar: bool = False,
    description: str = "Working",
) -> list[T]:
    """Return ``[function(*task) for task in tasks]``, computed through joblib.

    ``n_jobs=None`` follows ``joblib.parallel_config``. Warnings given in a worker do not reach
    the user, so return what is needed and warn afterwards.
    """
    from joblib import Parallel, delayed, effective_n_jobs

    tasks = list(tasks)
    workers = effective_n_jobs(n_jobs)
    # Not every backend can stream its results, so the bar moves a batch at a time.
    size = 1 if workers == 1 else max(workers * _TASKS_PER_WORKER, len(tasks) // 20)
    results: list[T] = []
    with progress(len(tasks), description, progressbar) as advance, Parallel(n_jobs) as parallel:
        for start in range(0, len(tasks), size):
            batch = tasks[start : start + size]
            results.extend(parallel(delayed(function)(*task) for task in batch))
            advance(len(batch))
    return results
