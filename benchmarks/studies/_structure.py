"""Fits with the defaults, the peers' graphs, and scores for either."""

import warnings
from functools import partial
from typing import Any

import gies
import numpy as np

import pm_gaussdep as gd
from benchmarks._common import timed
from tests.structure.simulators import Screen

#: The defaults were set on networks from lower seeds.
FIRST_SEED = 20_000
SURE = 0.9


def timed_fit(*args: Any, **options: Any) -> tuple[gd.StructurePosterior, float]:
    """Return a fit and its processor time. The studies report its doubts themselves."""
    with warnings.catch_warnings(action="ignore", category=gd.GaussdepWarning):
        return timed(
            partial(gd.sample_structure, *args, random_seed=0, progressbar=False, **options)
        )


def with_gies(screen: Screen) -> np.ndarray:
    """Return the edges that greedy interventional equivalence search directs."""
    values, mask = screen.data.to_numpy(), screen.do.to_numpy()
    targets = np.flatnonzero(mask.any(axis=0)).tolist()
    tables = [values[~mask.any(axis=1)], *(values[mask[:, node]] for node in targets)]
    graph = gies.fit_bic(tables, [[], *([node] for node in targets)])[0] != 0
    return graph & ~graph.T


def tally(claimed: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Return how many claims are true, and how many there are."""
    return np.array([(claimed & truth).sum(), claimed.sum()])


def in_words(tallies: Any) -> str:
    """Add up tallies, as in ``3 of 4``."""
    return "{:,} of {:,}".format(*np.sum(list(tallies), axis=0))
