"""Small screens on the nodes a to d, with a hidden cause and noisy readings."""

from functools import partial

import numpy as np
import pandas as pd

import pm_gaussdep as gd

NODES = list("abcd")
LOOP = {("a", "b"): 0.8, ("b", "c"): 0.7, ("c", "b"): -0.5, ("c", "d"): -0.8}

learn = partial(
    gd.sample_structure,
    using="responses",
    chains=2,
    tune=50,
    thin=1,
    random_seed=1,
    progressbar=False,
)


def weights_of(edges):
    weights = np.zeros((4, 4))
    for (parent, child), weight in edges.items():
        weights[NODES.index(parent), NODES.index(child)] = weight
    return weights


def simulate(edges, conditions, *, hard=False, cells=100, controls=400, seed=1):
    """Return the readings and the targets. Each condition sets, or else pushes, its nodes."""
    rng, tables, marks = np.random.default_rng(seed), [], []
    counts = [controls, *np.broadcast_to(cells, len(conditions))]
    for condition, count in zip([{}, *conditions], counts, strict=True):
        targeted = np.isin(NODES, list(condition))
        free = ~targeted if hard else np.ones(4, bool)
        sources = rng.standard_normal((count, 4)) + rng.standard_normal((count, 1)) * [1, 0, 0.5, 1]
        sources = sources * free + [condition.get(node, 0) for node in NODES]
        levels = sources @ np.linalg.inv(np.eye(4) - weights_of(edges) * free)
        tables.append(np.where(free, levels + 0.5 * rng.standard_normal((count, 4)), sources))
        marks.append(np.tile(targeted, (count, 1)))
    return tuple(pd.DataFrame(np.vstack(parts), columns=NODES) for parts in (tables, marks))
