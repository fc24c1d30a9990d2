from functools import cache, partial
from itertools import combinations, pairwise, product

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import pm_gaussdep as gd
from pm_gaussdep.structure.rows.row_model import RowModel
from pm_gaussdep.structure.rows.score import graph_scores
from pm_gaussdep.structure.storage import Stored
from tests.network.simulators import random_sem
from tests.structure.simulators import random_graph, simulate_kinetics

NET = gd.Network([("a", "b"), ("a", "c"), ("b", "d"), ("c", "d")])
SEM = gd.SEM(NET, [4, 1, 8, 2], [0.8, -1.0, 0.5, 0.9], [1, 0.5, 0.7, 0.6])
QUIET = {"random_seed": 0, "progressbar": False}
#: For tests whose data break the model on purpose, and so are rightly warned of.
misfit = pytest.mark.filterwarnings("ignore::pm_gaussdep.GaussdepWarning")

fit = partial(gd.sample_structure, using="rows", random_seed=0, progressbar=False)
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


def row_model(result):
    return RowModel(Stored(result.idata))


def mean_effects(result, kind):
    """Return the square table of mean effects, whose diagonal is that of a `SEM`."""
    like = result.edge_probability
    table = result.effects(kind)["mean"].unstack().reindex_like(like)
    return table.fillna(float(kind == "total"))


def enumerate_posterior(result):
    """Return every graph, in the user's order, and its posterior probability."""
    graphs, scores = all_graphs(len(result.nodes)), row_model(result).bge.scores
    lawful = ((graphs <= scores.prior.allowed) & (graphs >= scores.prior.required)).all(axis=(1, 2))
    return graphs, softmax(np.where(lawful, graph_scores(scores, graphs), -np.inf))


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
    graph = random_graph(6, np.random.default_rng(3))
    return simulate_kinetics(graph, 3)


def chain_sem(size=3, weight=1.0, mean=6.0):
    names = "abcdefgh"[:size]
    net = gd.Network(pairwise(names))
    return gd.SEM(net, [mean] + [0.0] * (size - 1), weight, 1.0)


def small_experiment(size, rows=15):
    sem = random_sem(size, size + 1, size)
    return sem.simulate([({}, rows), ({"G1": 0.0}, 1), ({"G0": 1.0, "G2": 0.0}, 2)], 1)


def graph_counts_fit(drawn, graphs, probability):
    """Return the p-value of the counts of whole graphs, with the rare ones pooled."""
    position = {graph.tobytes(): k for k, graph in enumerate(graphs)}
    counts = np.bincount([position[graph.tobytes()] for graph in drawn], minlength=len(graphs))
    assert not counts[probability == 0].any()
    common = probability * len(drawn) > 8
    observed = np.append(counts[common], counts[~common].sum())
    expected = np.append(probability[common], probability[~common].sum()) * len(drawn)
    return stats.chisquare(observed[expected > 0], expected[expected > 0]).pvalue


def known_result():
    return fit(*SEM.simulate([({}, 2000), *(({node: 0.0}, 200) for node in "abc")], 0))


def observed_result():
    return fit(chain_sem(3).simulate([({}, 500)], 0)[0])
