"""Seeds, progress bars and joblib, for work that splits into independent tasks."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from pm_gaussdep._shared.types import RandomSeed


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
    tasks: Iterable[tuple[object, ...]],
    *,
    n_jobs: int | None = None,
    progressbar: bool = False,
    description: str = "Working",
) -> list[T]:
    """Return ``[function(*task) for task in tasks]``, computed through joblib.

    ``n_jobs=None`` follows ``joblib.parallel_config``. Warnings given in a worker do not reach
    the user, so return what is needed and warn afterwards.
    """
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    tasks, results = list(tasks), []
    streams = get_active_backend()[0].supports_return_generator  # "multiprocessing" cannot
    parallel = Parallel(n_jobs, return_as="generator" if streams else "list")
    with progress(len(tasks), description, progressbar) as advance:
        for result in parallel(delayed(function)(*task) for task in tasks):
            results.append(result)
            advance()
    return results
