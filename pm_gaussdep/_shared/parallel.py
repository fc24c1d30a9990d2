"""Seeds, progress bars and joblib, for work that splits into independent tasks."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from threading import Timer

import numpy as np

from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.types import RandomSeed

#: Work that takes fewer seconds than this draws no progress bar.
DELAY = 2.0


def spawn_seeds(random_seed: RandomSeed, count: int) -> list[np.random.SeedSequence]:
    """Return one independent seed for each task, whatever the number of workers."""
    entropy = np.random.default_rng(random_seed).integers(2**63, size=4)
    return np.random.SeedSequence(entropy.tolist()).spawn(count)


@contextmanager
def progress(total: int | None, description: str, enabled: bool) -> Iterator[Callable[..., None]]:
    """Yield ``advance(steps=1)``, and show a bar once the work has lasted `DELAY` seconds.

    ``total`` is ``None`` for work of unknown length. The bar goes to a notebook, or to standard
    error if that is a terminal. A file or a pipe gets nothing.
    """
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    if not enabled or not (console.is_interactive or console.is_jupyter):
        yield lambda steps=1: None
        return
    bar = Progress(console=console, redirect_stdout=False, redirect_stderr=False)
    task = bar.add_task(description, total=total)
    timer = Timer(DELAY, bar.start)  # not at the next step, which may be a whole chain away
    timer.start()
    try:
        yield lambda steps=1: bar.advance(task, steps)
    finally:
        timer.cancel()
        timer.join()
        bar.stop()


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

    Limit.WORKERS.check(n_jobs or 0, "Use n_jobs=-1 for all the cores.")
    tasks, results = list(tasks), []
    streams = get_active_backend()[0].supports_return_generator  # "multiprocessing" cannot
    parallel = Parallel(n_jobs, return_as="generator" if streams else "list")
    with progress(len(tasks), description, progressbar) as advance:
        for result in parallel(delayed(function)(*task) for task in tasks):
            results.append(result)
            advance()
    return results
