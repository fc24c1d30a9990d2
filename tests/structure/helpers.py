from functools import cache, partial
from itertools import combinations, pairwise, product

import numpy as np
from scipy.special import softmax

import pm_gaussdep as gd
from benchmarks.studies import structure_kinetics
from pm_gaussdep.structure.core.families import graph_scores

fit = partial(gd.sample_structure, random_seed=0, progressbar=False)
quick_fit = partial(fit, draws=10, chains=1)


@cache
def all_graphs(size):
    tails, heads = np.array(list(combinations(range(size), 2))).T
    states = np.array(list(product(range(3), repeat=len(tails))))
    graphs = np.zeros((len(states), size, size), dtype=bool)
    graphs[:, tails, heads], graphs[:, heads, tails] = states == 1, states == 2
    return graphs[~np.linalg.matrix_power(graphs.astype(float), size).any(axis=(1, 2))]


def reachable(graphs):
    size = graphs.shape[-1]
    return (np.linalg.matrix_power(graphs + np.eye(size), size) > 0) & ~np.eye(size, dtype=bool)


def enumerate_posterior(result):
    """Return every graph, in the user's order, and its posterior probability."""
    graphs, model = all_graphs(len(result.nodes)), result._model
    inner = model.from_user(graphs, 2)
    lawful = ((inner <= model.prior.allowed) & (inner >= model.prior.required)).all(axis=(1, 2))
    return graphs, softmax(np.where(lawful, graph_scores(model.scores, inner), -np.inf))


def equivalence_key(graph, targets=()):
    """Hauser and Bühlmann: one skeleton and set of colliders, and one skeleton after each cut."""
    joined = graph | graph.T
    colliders = frozenset(
        (a, b, child)
        for child in range(len(graph))
        for a, b in combinations(np.flatnonzero(graph[:, child]), 2)
        if not joined[a, b]
    )
    cuts = [graph & ~np.isin(np.arange(len(graph)), target) for target in targets]
    return joined.tobytes(), colliders, *((cut | cut.T).tobytes() for cut in cuts)


def gene_table():
    graph = structure_kinetics.random_graph(6, np.random.default_rng(3))
    return structure_kinetics.simulate(graph, 3)


def chain_sem(size=3, weight=1.0, mean=6.0):
    names = "abcdefgh"[:size]
    net = gd.Network(pairwise(names))
    return gd.SEM(net, [mean] + [0.0] * (size - 1), weight, 1.0)
