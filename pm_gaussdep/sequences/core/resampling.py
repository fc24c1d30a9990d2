"""The draws, random numbers and workers that the resamplings of one analysis share."""

from collections.abc import Callable

import numpy as np

from pm_gaussdep._shared.options import check_count, check_limit
from pm_gaussdep._shared.parallel import run_tasks, spawn_seeds
from pm_gaussdep._shared.types import Floats, RandomSeed

#: Maps ``(row, cluster)`` weights to a result for each row.
type Statistic = Callable[[Floats], Floats]

MAX_DRAWS = 10_000_000


class Resampler:
    """Splits resamples into tasks, so that no result depends on the number of workers."""

    def __init__(self, draws: int, seed: RandomSeed, n_jobs: int | None, progressbar: bool) -> None:
        self.draws = check_count("draws", draws, 2)
        check_limit("draws", self.draws, MAX_DRAWS, "Use fewer.")
        self.rng, self.n_jobs, self.progressbar = np.random.default_rng(seed), n_jobs, progressbar

    def bootstrap(self, statistic: Statistic, clusters: int, step: int) -> Floats:
        """Return a statistic of each resample of the clusters, ``step`` resamples to a task."""
        sizes = np.diff([*range(0, self.draws, max(step, 1)), self.draws])
        seeds = spawn_seeds(self.rng, len(sizes))
        tasks = [(statistic, clusters, *task) for task in zip(sizes, seeds, strict=True)]
        jobs, shown = self.n_jobs, self.progressbar and len(tasks) > 1
        return np.concatenate(
            run_tasks(_replicate, tasks, n_jobs=jobs, progressbar=shown, description="Bootstrap")
        )


def _replicate(statistic: Statistic, size: int, draws: int, seed: np.random.SeedSequence) -> Floats:
    picks = np.random.default_rng(seed).integers(size, size=(draws, size))
    picks += size * np.arange(draws)[:, None]
    copies = np.bincount(picks.ravel(), minlength=picks.size).reshape(picks.shape)
    return statistic(copies.astype(float))
