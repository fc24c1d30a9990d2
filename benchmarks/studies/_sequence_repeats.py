"""Repeating a trial of the sequence studies, and printing what the repeats show."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pm_gaussdep import ReliabilityWarning
from pm_gaussdep._shared.parallel import run_tasks, spawn_seeds

_BATCH = 50


def repeat(
    trial: Callable[..., list[dict[str, float]]],
    setting: tuple[Any, ...],
    repeats: int,
    seed: int,
    n_jobs: int | None,
) -> pd.DataFrame:
    """Gather the rows of ``trial(*setting, count, rng)``, which runs ``count`` repeats at once."""
    counts = np.diff([*range(0, repeats, _BATCH), repeats])
    seeds = spawn_seeds(seed, len(counts))
    tasks = [(trial, setting, *task) for task in zip(counts, seeds, strict=True)]
    return pd.DataFrame([row for rows in run_tasks(_quietly, tasks, n_jobs=n_jobs) for row in rows])


def _quietly(
    trial: Callable[..., Any], setting: tuple[Any, ...], count: int, seed: np.random.SeedSequence
) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)
        return trial(*setting, count, np.random.default_rng(seed))


def with_error(values: pd.Series, digits: int) -> str:
    """Return a mean with its Monte Carlo standard error."""
    return f"{values.mean():.{digits}f} ± {values.sem():.{digits}f}"


def percent(flags: pd.Series) -> str:
    """Return how often something happened."""
    return f"{flags.mean():.1%}"
