"""Data with one known fault, and clean data, on which to try `check_network`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import pm_gaussdep as gd
from tests.network.simulators import random_sem

NET = gd.Network([("a", "b"), ("b", "c"), ("b", "d"), ("c", "e"), ("d", "f")])
GENERAL = gd.Network(
    [*NET.edges, ("c", "a"), ("drug", "d"), ("load", "a"), ("load", "e"), ("load", "f")],
    feedback=True,
    inputs=["drug"],
    hidden=["load"],
)
#: Each fault of `faulty_data`, with the kind and the nodes that a right finding names.
FAULTS = {
    "An edge a → e of weight 0.3": ("dependence", "ae"),
    "A hidden factor with loadings of 0.6": ("shared factor", "abcdef"),
    "Setting c also moves f by 1": ("off target", "f"),
    "Setting c doubles the noise of d": ("unequal noise", "d"),
    "c gains 0.15 b²": ("curvature", "c"),
    "The noise of d is Student's t, 3 df": ("heavy tails", "d"),
    "The noise of d has autocorrelation 0.4": ("autocorrelation", "d"),
    "One cell of e is off by 12": ("influential row", "e"),
}


def faulty_data(kind: str, rows: int, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate `NET` with weights 0.7 and one fault. A quarter of the rows set b, and another c."""
    rng = np.random.default_rng(seed)
    do = pd.DataFrame(
        {"b": np.arange(rows) * 4 // rows == 2, "c": np.arange(rows) * 4 // rows == 3}
    )
    noise = pd.DataFrame(rng.standard_normal((rows, 6)), columns=list(NET.nodes))
    if kind == "shared factor":
        noise += 0.6 * rng.standard_normal((rows, 1))
    elif kind == "off target":
        noise["f"] += do["c"]
    elif kind == "unequal noise":
        noise["d"] *= 1 + do["c"]
    elif kind == "heavy tails":
        noise["d"] = rng.standard_t(3, rows)
    elif kind == "autocorrelation":
        noise["d"] = lfilter([1], [1, -0.4], noise["d"])
    elif kind == "influential row":
        noise.loc[7, "e"] += 12
    data = noise.copy()
    for parent, child in NET.edges:
        data[child] += 0.7 * data[parent]
        if child == "c" and kind == "curvature":
            data["c"] += 0.15 * data["b"] ** 2
        if child in do:
            data.loc[do[child], child] = -2.0
    if kind == "dependence":
        data["e"] += 0.3 * data["a"]
    return data, do


class Case(NamedTuple):
    """Data from a model, and the groups that it was given."""

    truth: gd.SEM
    data: pd.DataFrame
    do: pd.DataFrame
    groups: np.ndarray | None = None


def plain(nodes: int, controls: int, cells: int, seed: int) -> Case:
    """Simulate a random network, with ``cells`` rows for each node's knock-out."""
    truth = random_sem(nodes, nodes * 3 // 2, seed)
    design = [({}, controls), *(({node: 0.0}, cells) for node in truth.nodes)]
    return Case(truth, *truth.simulate(design, seed))


def general(seed: int, *, missing: float = 0.0, batches: int = 0) -> Case:
    """Simulate `GENERAL` with measurement noise, in 480 rows."""
    rng = np.random.default_rng(seed)
    weights = rng.choice([-1, 1], len(GENERAL.edges)) * rng.uniform(0.5, 0.9, len(GENERAL.edges))
    design = [({}, 120), ({"drug": 1.0}, 120), *(({node: -2.0}, 60) for node in "abcd")]
    design = [(do, rows // (batches or 1)) for do, rows in design]
    offsets = rng.standard_normal((batches, 6)) if batches else np.zeros((1, 6))
    models = [gd.SEM(GENERAL, own, weights, 1.0, measurement_sigma=0.4) for own in offsets]
    runs = zip(*(model.simulate(design, rng) for model in models), strict=True)
    data, do = (pd.concat(parts, ignore_index=True) for parts in runs)
    data[do.columns] = data[do.columns].mask((rng.random(do.shape) < missing) & ~do)
    groups = np.arange(len(data)) * batches // len(data) if batches else None
    return Case(models[0], data, do, groups)


def fitted(case: Case) -> gd.NetworkFit:
    """Return the maximum likelihood fit."""
    options = {"measurement_sigma": 0.4} if case.truth.net is GENERAL else {}
    return gd.fit_network(case.truth.net, case.data, case.do, **options)


def drawn(case: Case) -> gd.SEM:
    """Return draws from the exact posterior."""
    idata = gd.network_posterior(case.truth.net, case.data, case.do, draws=50, random_seed=0)
    return gd.SEM.from_posterior(case.truth.net, idata)


def known(case: Case) -> gd.SEM:
    """Return the model that made the data."""
    return case.truth


#: The data, what is checked, and the share of the repeats that this case gets.
CLEAN: dict[str, tuple[Callable[[int], Case], Callable[[Case], gd.SEM | gd.NetworkFit], float]] = {
    "5 nodes, 20 rows, fitted": (lambda seed: plain(5, 15, 1, seed), fitted, 1),
    "5 nodes, 200 rows, fitted": (lambda seed: plain(5, 100, 20, seed), fitted, 1),
    "The same, true parameters": (lambda seed: plain(5, 100, 20, seed), known, 1),
    "The same, posterior draws": (lambda seed: plain(5, 100, 20, seed), drawn, 0.5),
    "5 nodes, 20,000 rows, fitted": (lambda seed: plain(5, 15_000, 1000, seed), fitted, 0.25),
    "30 nodes, 250 rows, fitted": (lambda seed: plain(30, 100, 5, seed), fitted, 0.25),
    "All four features, true parameters": (general, known, 0.5),
    "The same, fitted": (general, fitted, 0.25),
    "All four, 4 batches, a tenth missing, true weights": (
        lambda seed: general(seed, missing=0.1, batches=4),
        known,
        0.25,
    ),
}


def false_alarms(name: str, seeds: range) -> dict[str, object]:
    """Count the repeats of one clean case that have any finding."""
    make, model, _ = CLEAN[name]
    alarms = [len(gd.check_network(model(case := make(seed)), *case[1:])) > 0 for seed in seeds]
    return {
        "Data, and what is checked": name,
        "Repeats": len(seeds),
        "Any finding": f"{np.mean(alarms):.1%}",
    }
