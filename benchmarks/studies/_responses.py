"""Plain estimates of a graph from a simulated screen, and scores for any estimate."""

import time
import warnings
from typing import Any, NamedTuple

import numpy as np

import pm_gaussdep as gd
from tests.structure.metrics import average_precision
from tests.structure.simulators import Screen

#: The defaults were set on networks from lower seeds.
FIRST_SEED = 7000
SURE = 0.9


class Warned(NamedTuple):
    """Whether a fit warned that its chains disagree, and whether of anything else."""

    disagree: bool
    other: bool


def timed_fit(*args: Any, **options: Any) -> tuple[gd.StructurePosterior, float, Warned]:
    """Return a fit, its processor time, and what it warned of."""
    start = time.process_time()
    with warnings.catch_warnings(record=True, action="always") as seen:
        result = gd.sample_structure(*args, random_seed=0, progressbar=False, **options)
    of_chains = ["chains disagree" in str(warning.message) for warning in seen]
    return result, time.process_time() - start, Warned(any(of_chains), not all(of_chains))


def scores(result: gd.StructurePosterior, truth: np.ndarray) -> dict[str, float]:
    """Return the average precision, the number of sure edges, and how many of those are true."""
    chances = result.edge_probability.to_numpy()
    sure = chances > SURE
    return {"AP": average_precision(chances, truth), "sure": sure.sum(), "true": truth[sure].sum()}


def plain_precisions(screen: Screen) -> dict[str, float]:
    """Return the average precision of LLC and of the z-score.

    LLC (Hyttinen, Eberhardt and Hoyer, 2012) solves, for each child, the linear equations that its
    responses give; where there are too few, it takes the shortest solution.
    """
    values, mask = screen.data.to_numpy(), screen.do.to_numpy()
    controls, targets = values[~mask.any(axis=1)], np.flatnonzero(mask.any(axis=0))
    moves = np.array([values[mask[:, k]].mean(axis=0) for k in targets]) - controls.mean(axis=0)
    z, llc = np.zeros((2, *screen.weights.shape))
    z[targets] = moves / controls.std(axis=0)
    if len(targets) == len(z):
        inverse = np.linalg.inv(moves)
        llc = inverse / np.diag(inverse)
    for child in range(len(z)) if len(targets) < len(z) else ():
        rows, others = moves[targets != child], np.arange(len(z)) != child
        llc[others, child] = np.linalg.lstsq(rows[:, others], rows[:, child])[0]
    truth = screen.weights != 0
    return {"LLC": average_precision(abs(llc), truth), "z-score": average_precision(abs(z), truth)}
