"""The paper's toy example, and answers found with dense algebra and SciPy."""

import numpy as np
import pandas as pd
from hypothesis import strategies as st
from scipy import stats

import pm_gaussdep as gd
from tests.network.simulators import random_sem

TOY = gd.SEM(
    gd.Network([(1, 2), (1, 3), (2, 3)]), [0.5, 1.2, 0.7], [-0.8, 0.9, 0.5], [0.3, 1.1, 0.6]
)
CONDITIONS = [{1: -0.5}, {2: 0.5}, {3: 0.1}, {1: -1.5, 2: 2.5}, {}]
OBSERVED = pd.DataFrame(
    [
        [1.1025540, -0.2652622, 1.957083],
        [0.6721755, 0.4286717, 1.605024],
        [0.3455340, 2.8835932, 1.932982],
        [0.4139627, 1.0847936, 1.250889],
        [0.2844364, 1.0490652, 1.446954],
    ],
    columns=[1, 2, 3],
)
MIXED = pd.DataFrame(
    [
        [-0.50000000, 0.9391031, 0.7665494],
        [0.47655556, 0.5000000, 1.4537910],
        [0.09892252, 1.2963643, 0.1000000],
        [-1.50000000, 2.5000000, 0.3326028],
        [0.36614988, 1.1787898, 1.9014714],
    ],
    columns=[1, 2, 3],
)


@st.composite
def models(draw, most=7):
    nodes = draw(st.integers(2, most))
    edges = draw(st.integers(0, nodes * (nodes - 1) // 2))
    return random_sem(nodes, edges, draw(st.integers(0, 10_000)))


def random_design(sem, seed, conditions=4):
    rng = np.random.default_rng(seed)
    design = [({}, 3)]
    for _ in range(conditions):
        rows = int(rng.integers(1, 6))
        nodes = rng.choice(sem.nodes, rng.integers(1, min(4, len(sem.nodes) + 1)), replace=False)
        size = rows if rng.random() < 0.5 else None
        design.append(({str(node): rng.normal(size=size) for node in nodes}, rows))
    return design


def moments(sem, do, offset=0.0):
    """The mean and covariance of section 4.1, by inverting the mutilated network."""
    index = {node: j for j, node in enumerate(sem.nodes)}
    weights = np.zeros((len(index), len(index)))
    for (parent, child), weight in zip(sem.net.edges, sem.weights, strict=True):
        weights[index[parent], index[child]] = 0.0 if child in do else weight
    total = np.linalg.inv(np.eye(len(index)) - weights)
    own = [do.get(node, m) for node, m in zip(sem.nodes, sem.intercepts + offset, strict=True)]
    variance = [(node not in do) * s**2 for node, s in zip(sem.nodes, sem.sigma, strict=True)]
    return own @ total, total.T @ np.diag(variance) @ total


def row_densities(sem, values, mask, offsets=None):
    result = []
    for row, (x, fixed) in enumerate(zip(np.asarray(values), np.asarray(mask), strict=True)):
        do = {sem.nodes[j]: x[j] for j in np.flatnonzero(fixed)}
        mean, cov = moments(sem, do, 0.0 if offsets is None else offsets[row])
        seen = ~fixed & ~np.isnan(x)
        normal = seen.any() and stats.multivariate_normal(mean[seen], cov[np.ix_(seen, seen)])
        result.append(normal.logpdf(x[seen]) if normal else 0.0)
    return np.array(result)


def fisher(sem, design, per_condition=False):
    """Section 4.3.3, from the covariance of each centred row."""
    rows = []
    for entry, (do, count) in enumerate(design):
        for k in range(count):
            own = {node: np.broadcast_to(value, count)[k] for node, value in do.items()}
            rows.append(
                (own, entry if per_condition else getattr(do, "batch", None), *moments(sem, own))
            )
    edges = sem.net.edges
    result = np.zeros((len(edges) + len(sem.nodes),) * 2)
    for j, node in enumerate(sem.nodes):
        free = [row for row in rows if node not in row[0]]
        groups = {row[1] for row in free}
        scatter = np.zeros((len(sem.nodes),) * 2)
        for group in groups:
            means, covs = (np.array([r[i] for r in free if r[1] == group]) for i in (2, 3))
            n = len(means)
            for mean, cov in zip(means - means.mean(axis=0), covs, strict=True):
                others = covs.sum(axis=0) - cov
                scatter += ((n - 1) ** 2 * cov + others) / n**2 + np.outer(mean, mean)
        into = [e for e, edge in enumerate(edges) if edge[1] == node]
        parents = [sem.nodes.index(edges[e][0]) for e in into]
        result[np.ix_(into, into)] = scatter[np.ix_(parents, parents)] / sem.sigma[j] ** 2
        sizes = np.array([sum(row[1] == group for row in free) for group in groups])
        result[-len(sem.nodes) + j, len(edges) + j] = (2 * sizes - 3).clip(0).sum() / sem.sigma[
            j
        ] ** 2
    return result


def criterion(information, name, chosen=slice(None)):
    eigenvalues = 1 / np.linalg.eigvalsh(np.linalg.inv(information)[chosen][:, chosen])
    return {"D": stats.gmean, "A": stats.hmean, "E": np.min}[name](eigenvalues)
