"""Leaving out one condition at a time, for any model that can refit and predict."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.labels import label_index
from pm_gaussdep._shared.parallel import run_tasks, spawn_seeds
from pm_gaussdep._shared.types import Flags, Floats, RandomSeed


class Fold(NamedTuple):
    """One condition that can be left out. The arrays have an entry for each column."""

    name: Hashable
    observed: Floats
    #: The mean of the untreated rows.
    control: Floats
    #: What the condition sets or shifts, and the inputs. These are not scored.
    targeted: Flags


class Refits(Protocol):
    """A model that can predict a condition without having seen it."""

    def folds(self, columns: Sequence[Hashable]) -> list[Fold]:
        """Return the conditions."""

    def predict_fold(self, number: int, seed: np.random.SeedSequence) -> Floats:
        """Refit without one condition; draw its observed mean, as (draw, column)."""


def cross_validate(
    model: Refits,
    columns: Sequence[Hashable],
    ci_prob: float,
    random_seed: RandomSeed,
    n_jobs: int | None,
    progressbar: bool,
) -> pd.DataFrame:
    """Return the errors and the coverage for each condition, and then for all together."""
    folds = model.folds(columns)
    if not folds:
        raise DataError(
            "There is no condition to leave out: every row has the same targets. Mark "
            "interventions with do=, shifts= or inputs=."
        )
    tasks = [
        (model, k, seed, ci_prob) for k, seed in enumerate(spawn_seeds(random_seed, len(folds)))
    ]
    results = run_tasks(
        _summarize, tasks, n_jobs=n_jobs, progressbar=progressbar, description="Cross-validating"
    )
    predicted, lower, upper = np.swapaxes(results, 0, 1)
    observed, control = np.array([(f.observed, f.control) for f in folds]).swapaxes(0, 1)
    scored = ~np.array([fold.targeted for fold in folds])
    responses = (observed - control) * scored
    usual = (responses.sum(axis=0) - responses) / (scored.sum(axis=0) - scored).clip(1)
    cells = {
        "rmse": (observed - predicted) ** 2,
        "no_change": responses**2,
        "mean_response": (responses - usual) ** 2,
        "coverage": (lower <= observed) & (observed <= upper),
    }
    index = label_index([*(fold.name for fold in folds), "all"], "condition")
    counts = pd.Series(np.append(scored.sum(axis=1), scored.sum()), index)
    sums = {name: np.where(scored, part, 0).sum(axis=1) for name, part in cells.items()}
    table = pd.DataFrame({name: np.append(own, own.sum()) for name, own in sums.items()}, index)
    table = table.div(counts.to_numpy(), axis=0)
    return (table**0.5).assign(coverage=table["coverage"].to_numpy())


def _summarize(model: Refits, number: int, seed: np.random.SeedSequence, ci_prob: float) -> Floats:
    """Return one condition's predicted mean and interval, so that a worker sends back little."""
    draws = model.predict_fold(number, seed)
    return np.vstack(
        [draws.mean(axis=0), np.quantile(draws, [0.5 - ci_prob / 2, 0.5 + ci_prob / 2], axis=0)]
    )
