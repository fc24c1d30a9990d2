"""Fitting and learning networks, beside other libraries on the same data in the same run."""

import random
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import gies
import numpy as np
import pandas as pd
import portia
from causallearn.search.PermutationBased.BOSS import boss
from causallearn.search.ScoreBased.GES import ges
from gies.utils import replace_unprotected
from pgmpy.models import LinearGaussianBayesianNetwork
from pgmpy.parameter_estimator import LinearGaussianMLE

import pm_gaussdep as gd
from benchmarks._common import arguments, best_time, publish, shared_data, timed
from benchmarks.studies import structure_dream
from tests.network.simulators import random_sem
from tests.structure.metrics import adjacency, average_precision, shd
from tests.structure.simulators import learn_genes, marks

#: No default was set on networks from these seeds.
FIRST_SEED = 9000
CONTROLS, CELLS = 500, 50
#: A learner takes one array for each condition and the nodes set in each, and returns a graph in
#: which an undirected edge is marked both ways.
type Learner = Callable[[list[np.ndarray], list[list[int]]], np.ndarray]


def against_pgmpy(nodes: int, rows: int) -> dict[str, Any]:
    """Time maximum likelihood on observations, and check that the estimates agree."""
    truth = random_sem(nodes, 3 * nodes // 2, FIRST_SEED)
    net, data = truth.net, truth.simulate([({}, rows)], random_seed=0)[0]
    model = LinearGaussianBayesianNetwork(list(net.edges))
    model.add_nodes_from(net.nodes)
    theirs = partial(LinearGaussianMLE("mle").fit, model, data)
    ours = partial(gd.fit_network, net, data)
    fit = ours()
    weights = dict(zip(net.edges, fit.weights, strict=True))
    for cpd in theirs().parameters_:
        node = cpd.variable
        slopes = [weights[parent, node] for parent in cpd.evidence]
        found = [fit.intercepts[node], *slopes, fit.sigma[node]]
        np.testing.assert_allclose(found, [*cpd.beta, cpd.std], rtol=1e-6)
    peer, own = 1e3 * best_time(theirs, 3), 1e3 * best_time(ours, 3)
    size = {"Nodes": nodes, "Rows": f"{rows:,}"}
    return size | {"pgmpy (ms)": peer, "Ours (ms)": own, "Times faster": peer / own}


def with_gies(tables: list[np.ndarray], targets: list[list[int]]) -> np.ndarray:
    """Run greedy interventional equivalence search."""
    return gies.fit_bic(tables, targets)[0] != 0


def with_ges(tables: list[np.ndarray], targets: list[list[int]]) -> np.ndarray:
    """Run greedy equivalence search on the observations. It marks an edge's tail with -1."""
    return ges(tables[0])["G"].graph == -1


def with_boss(tables: list[np.ndarray], targets: list[list[int]]) -> np.ndarray:
    """Run best order score search on the observations."""
    random.seed(0)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # names its own default
        return boss(tables[0], verbose=False).graph == -1


def against_learners(
    nodes: int, knocked: int, peers: dict[str, Learner], networks: int
) -> list[dict[str, Any]]:
    """Return the mean time and distance to the true equivalence class, for each peer and for us."""
    targets, runs = [[], *([node] for node in range(knocked))], []
    for seed in range(FIRST_SEED, FIRST_SEED + networks):
        sem = random_sem(nodes, 3 * nodes // 2, seed)
        design = [({}, CONTROLS), *(({node: 0.0}, CELLS) for node in sem.nodes[:knocked])]
        data, do = sem.simulate(design, random_seed=seed)
        tables = np.split(data.to_numpy(), CONTROLS + CELLS * np.arange(knocked))

        def class_of(edges: Any, labels: Any = sem.nodes) -> np.ndarray:
            return replace_unprotected(adjacency(labels, edges).astype(int), targets) != 0

        truth = class_of(sem.net.edges)
        result, own = timed(
            partial(gd.sample_structure, data, do, random_seed=0, progressbar=False)
        )
        distance = shd(class_of(result.to_networkx().edges), truth)
        for name, learner in peers.items():
            graph, seconds = timed(partial(learner, tables, targets))
            runs.append([name, seconds, own, shd(graph, truth), distance])
    columns = ["Peer", "Theirs (s)", "Ours (s)", "Their SHD", "Our SHD"]
    means = pd.DataFrame(runs, columns=columns).groupby("Peer", sort=False, as_index=False).mean()
    means.insert(3, "Times faster", means["Theirs (s)"] / means["Ours (s)"])
    return [{"Nodes": nodes, "Knock-outs": knocked} | row for row in means.to_dict("records")]


def against_portia(size: int) -> dict[str, Any]:
    """Rank the edges of DREAM4's first network from its wild types, knock-outs and knock-downs."""
    table, edges = (
        pd.read_csv(str(shared_data(f"dream4/size{size}_net1_{part}.csv")))
        for part in ("expression", "edges")
    )
    table = table[table["kind"].isin(structure_dream.ROWS[100, "all"])]
    truth = adjacency(list(table.columns[2:]), edges.itertuples(index=False))
    out, down = (marks(table, kind).to_numpy() for kind in ("knockout", "knockdown"))
    dataset = portia.GeneExpressionDataset()
    for row, levels in enumerate(table.iloc[:, 2:].to_numpy()):
        genes = (np.flatnonzero(marked[row]).tolist() for marked in (out, down))
        dataset.add(portia.Experiment(row, levels, *genes))
    rank = partial(portia.run, dataset, verbose=False)
    ranking, peer = rank(), best_time(rank, 2)
    result, own = timed(partial(learn_genes, table))
    return {
        "Genes": size,
        "PORTIA (s)": peer,
        "Ours (s)": own,
        "Times slower": own / peer,
        "Its AP": average_precision(ranking, truth),
        "Our AP": average_precision(result.edge_probability.to_numpy(), truth),
    }


def main() -> None:
    """Time everything and publish the tables."""
    quick = arguments().quick
    sizes = [(5, 50)] if quick else [(10, 200), (10, 10_000), (100, 10_000)]
    publish("peers-fit", pd.DataFrame([against_pgmpy(*size) for size in sizes]), quick=quick)

    # The distances from the truth are published instead.
    warnings.simplefilter("ignore", gd.ReliabilityWarning)
    knock_outs: dict[str, Learner] = {"gies": with_gies}
    observations: dict[str, Learner] = {
        "causal-learn GES": with_ges,
        "causal-learn BOSS": with_boss,
    }
    # So that loading the compiled kernels, of the exact sums and of MCMC, is not timed.
    against_learners(4, 2, knock_outs | observations, 1)
    few = random_sem(4, 4, 0).simulate([({}, 50)], random_seed=0)
    gd.sample_structure(*few, method="mcmc", draws=8, tune=20, progressbar=False)
    rows = [
        row
        for knocking, peers in ((True, knock_outs), (False, observations))
        for nodes in ([6] if quick else [10, 20])
        for row in against_learners(nodes, knocking * nodes // 2, peers, 1 if quick else 5)
    ]
    publish("peers-structure", pd.DataFrame(rows), quick=quick)

    if shared_data("dream4") is None:
        print("The DREAM4 data are not in GAUSSDEP_DATASETS; skipping PORTIA.")
        return
    publish("peers-portia", pd.DataFrame([against_portia(10 if quick else 100)]), quick=quick)


if __name__ == "__main__":
    main()
