"""Scoring designs beside plain NumPy, and searching for them beside pydoe."""

import itertools
import time
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pm_gaussdep as gd
from benchmarks._common import arguments, best_time, publish, timed
from pm_gaussdep.network.network import graph_of
from tests.design.textbook import MAXIMAL_DETERMINANTS, factorial, regression, surface
from tests.network.simulators import random_pathway, random_sem


def afresh(sem: gd.SEM, design: Any, blocks: list[Any]) -> float:
    """Return the D score as a careful NumPy user would: one inverse for each condition."""
    net, size = sem.net, len(sem.nodes)
    weights = np.zeros((size, size))
    weights[graph_of(net).parents, graph_of(net).children] = sem.weights
    means, covs, free_rows = [], [], []
    for do, rows in design:
        free, own = np.ones(size), sem.intercepts.copy()
        free[graph_of(net).positions(do)], own[graph_of(net).positions(do)] = 0.0, list(do.values())
        effects = np.linalg.inv(np.eye(size) - weights * free)
        means.append(own @ effects)
        covs.append(effects.T * (free * sem.sigma**2) @ effects)
        free_rows.append(rows * free)
    mean, cov, counts = np.array(means), np.array(covs), np.array(free_rows)
    totals = counts.sum(axis=0)
    log_det = np.log((2 * totals - 3) / sem.sigma**2).sum()
    for nodes, parents in blocks:  # nodes with equally many parents are done at once
        share, total = counts[:, nodes, None], totals[nodes, None]
        centred = mean[:, parents] - (share * mean[:, parents]).sum(axis=0) / total
        within = cov[:, parents[:, :, None], parents[:, None, :]] * (1 - 1 / total[..., None])
        block = (share[..., None] * (within + centred[..., None] * centred[..., None, :])).sum(0)
        log_det += np.linalg.slogdet(block / sem.sigma[nodes, None, None] ** 2)[1].sum()
    return float(np.exp(log_det / (size + len(net.edges))))


def measure(nodes: int, candidates: int, draws: int) -> dict[str, Any]:
    """Score double knock-outs, given observations and four earlier knock-outs."""
    truth = random_sem(nodes, 5 * nodes // 2, 1)
    net, rng = truth.net, np.random.default_rng(1)
    weights = rng.normal(truth.weights, 0.05, (draws, len(net.edges)))
    sem = gd.SEM(net, truth.intercepts, weights, truth.sigma)
    pool = gd.candidate_designs(net, 10, levels=[0.0, 1.0], max_targets=2)
    names = rng.choice(list(pool), candidates, replace=False)
    designs = {name: pool[name] for name in names.tolist()}
    given = [({}, 50), *(({node: 0.0}, 10) for node in net.nodes[:4])]
    score = partial(gd.score_designs, sem, designs, given, progressbar=False)
    score(draws=1)
    start = time.process_time()
    scores = score()
    ours = time.process_time() - start

    parents = [graph_of(net).parents[graph_of(net).children == node] for node in range(nodes)]
    counts = np.array([len(own) for own in parents])
    groups = [np.flatnonzero(counts == count) for count in np.unique(counts[counts > 0])]
    blocks = [(group, np.array([parents[j] for j in group])) for group in groups]
    first, some = (
        gd.SEM(net, truth.intercepts, weights[0], truth.sigma),
        list(designs.values())[:50],
    )
    np.testing.assert_allclose([afresh(first, given + d, blocks) for d in some], scores[0, :50])
    each = best_time(lambda: [afresh(first, given + d, blocks) for d in some]) / len(some)
    return {
        "Network": f"Plain, {nodes} nodes",
        "Ours (ms)": 1000 * ours / scores.size,
        "NumPy (ms)": 1000 * each,
        "Times faster": each * scores.size / ours,
    }


def slepian_bangs(sem: gd.SEM, do: Any, rows: int) -> Any:
    """Return one condition's information in vectorised NumPy, with the intercepts first."""
    graph, size = graph_of(sem.net), len(sem.nodes)
    every, at = len(graph.variables), graph.positions(do)
    free, weights = ~np.isin(range(size), at), np.zeros((every, every))
    weights[graph.parents, graph.children] = sem.weights * free[graph.children]
    effects, own = np.linalg.inv(np.eye(every) - weights), np.zeros(every)
    own[:size], own[at] = sem.intercepts, list(do.values())
    spread = np.concatenate([sem.sigma * free, [0] * len(graph.inputs), [1] * len(graph.hidden)])
    cov = (effects.T * spread**2 @ effects)[:, :size][:, free]
    reach = (effects[:size, :size] * free[:, None])[:, free]
    precision = np.linalg.inv(cov[:size][free] + np.diag(sem.measurement_sigma[free] ** 2))
    left = np.vstack([0 * reach, cov[graph.parents], sem.sigma[:, None] * reach])
    right = np.vstack([reach, reach[graph.children], reach])
    mean = np.concatenate([np.ones(size), (own @ effects)[graph.parents], np.zeros(size)])
    cross, same = left @ precision @ right.T, right @ precision @ right.T
    return rows * ((np.outer(mean, mean) + left @ precision @ left.T) * same + cross * cross.T)


def measure_pathway(nodes: int) -> dict[str, Any]:
    """Score every single knock-out and dose, given a screen of them all."""
    sem = random_pathway(nodes, 1)
    designs = list(gd.candidate_designs(sem.net, 10).values())
    given, count = [entry for [entry] in designs], len(sem.weights) + nodes
    draws = gd.SEM(sem.net, sem.intercepts, np.tile(sem.weights, (4, 1)), sem.sigma, 0.3)

    def in_numpy() -> list[float]:
        base = sum(slepian_bangs(sem, *entry) for entry in given)
        factors = (np.linalg.cholesky(base + slepian_bangs(sem, *entry)) for entry in given)
        return [np.exp(2 * np.log(factor.diagonal()[nodes:]).sum() / count) for factor in factors]

    score = partial(gd.score_designs, draws, designs, given, progressbar=False)
    np.testing.assert_allclose(score(draws=1)[0], in_numpy())
    ours, theirs = best_time(score, repeats=1) / 4, best_time(in_numpy, repeats=2)
    return {
        "Network": f"General, {nodes} nodes",
        "Ours (ms)": 1000 * ours / len(designs),
        "NumPy (ms)": 1000 * theirs / len(designs),
        "Times faster": theirs / ours,
    }


def measure_search(factors: int, runs: int, degree: int) -> dict[str, Any]:
    """Choose runs from a two-level factorial or a quadratic surface, as pydoe's exchanges do."""
    import pydoe

    table = factorial(factors) if degree == 1 else surface(factors, 3)
    sem, points = regression(table), table.to_numpy()[:, :factors]

    def precision(rows: Any) -> float:  # the geometric mean that the D criterion is
        matrix = pydoe.build_design_matrix(rows, degree)
        return abs(np.linalg.det(matrix.T @ matrix)) ** (1 / matrix.shape[1])

    plan, ours = timed(lambda: gd.optimize_design(sem, table, runs, progressbar=False))
    found = precision(points.repeat(plan.replicates, axis=0))
    peers = [
        timed(partial(search, points, runs, degree, replicates=True))
        for search in (pydoe.fedorov, pydoe.modified_fedorov, pydoe.detmax)
    ]
    rows, theirs = min(peers, key=lambda peer: (-round(precision(peer[0]), 9), peer[1]))
    known = (
        enumerate_surface(runs) if factors == degree == 2 else KNOWN.get((factors, runs, degree))
    )
    return {
        "Problem": f"{'Linear' if degree == 1 else 'Quadratic'} {factors}/{runs}",
        "Over the optimum": f"{found / known:.3f}" if known else "",
        "Over pydoe": f"{found / precision(rows):.3f}",
        "Ours (s)": ours,
        "pydoe (s)": theirs,
    }


#: The D criterion of the best two-level designs, by factors, runs and degree.
KNOWN = {(n - 1, n, 1): MAXIMAL_DETERMINANTS[n] ** (2 / n) for n in (8, 9, 11, 12)}
KNOWN[5, 8, 1] = 8.0


def enumerate_surface(runs: int) -> float:
    """Return the best D criterion of any choice of runs from the 3 × 3 grid."""
    matrix = np.column_stack([np.ones(9), surface(2, 3)])
    chosen = matrix[list(itertools.combinations_with_replacement(range(9), runs))]
    return np.linalg.det(chosen.mT @ chosen).max() ** (1 / 6)


if __name__ == "__main__":
    quick = arguments().quick
    sizes = [(10, 60, 5)] if quick else [(10, 150, 1000), (100, 5000, 20)]
    rows = [measure(*size) for size in sizes]
    rows += [measure_pathway(nodes) for nodes in ([10] if quick else [10, 100])]
    publish("design scoring", pd.DataFrame(rows), quick=quick)
    problems = [*sorted(KNOWN), (2, 7, 2), (2, 10, 2), (3, 14, 2), (4, 20, 2)]
    measure_search(2, 4, 1)  # to load the compiled code
    searches = [measure_search(*own) for own in (problems[:1] if quick else problems)]
    publish("design search", pd.DataFrame(searches), quick=quick)
