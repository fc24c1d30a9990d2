"""The posterior over graphs, as labelled tables and graphs."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import label_index, plain
from pm_gaussdep._shared.options import check_choice, check_count
from pm_gaussdep._shared.results import summarize_draws
from pm_gaussdep._shared.types import RandomSeed
from pm_gaussdep.network.graph import Network
from pm_gaussdep.structure import rows as forecasts
from pm_gaussdep.structure.core.equivalence import reversible_edges
from pm_gaussdep.structure.core.families import Flags, Floats, graph_scores
from pm_gaussdep.structure.core.mechanisms import sum_over_paths
from pm_gaussdep.structure.core.regression import Settings
from pm_gaussdep.structure.inputs.prior import check_acyclic, read_adjacency
from pm_gaussdep.structure.storage import Model, read_draws, read_model

_GROUPS = {"posterior", "sample_stats", "graph", "observed_data", "constant_data"}
_GRAPHS_FOR_EQUIVALENCE = 200
#: A direction is decided once it has this share of the pair's probability.
_DECIDED = 0.9


class StructurePosterior:
    """A posterior over directed acyclic graphs, as `sample_structure` returns it.

    In every square table the row is the parent, or the cause.

    Parameters
    ----------
    idata : xarray.DataTree
        The ``idata`` of an earlier result, perhaps from a file.
    nodes : sequence, optional
        The original labels, if they were tuples or of mixed types, which a file holds as text.

    Attributes
    ----------
    idata : xarray.DataTree
        All of the fitted state. Its posterior has ``edge``, ``weight``, ``intercept``, ``sigma``
        and ``n_edges``, one graph with its parameters for each draw.
    nodes : tuple

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> sem = gd.SEM(gd.Network([("a", "b")]), 3, 1, 1)
    >>> data, _ = sem.simulate([({}, 100)], random_seed=1)
    >>> result = gd.sample_structure(data, random_seed=1, progressbar=False)
    >>> gd.StructurePosterior(result.idata).edge_probability.round(2)
    child     a    b
    parent
    a       0.0  0.5
    b       0.5  0.0
    """

    def __init__(self, idata: xr.DataTree, *, nodes: Sequence[Hashable] | None = None) -> None:
        if not isinstance(idata, xr.DataTree) or not set(idata.children) >= _GROUPS:
            raise DataError(
                "Expected the DataTree in the .idata of a gd.sample_structure result, with the "
                f"groups {sorted(_GROUPS)}."
            )
        stored = [plain(node) for node in idata["posterior"]["node"].to_numpy()]
        if nodes is not None and list(map(str, nodes)) != list(map(str, stored)):
            raise DataError(f"nodes must be those of the DataTree, in its order: {stored}.")
        self.idata = idata
        self._net = Network((), nodes=stored if nodes is None else nodes)
        self.nodes = self._net.nodes

    @property
    def method(self) -> str:
        """``"exact"`` or ``"mcmc"``."""
        return str(self.idata["posterior"].attrs["method"])

    @property
    def edge_probability(self) -> pd.DataFrame:
        """The probability that the row's node is a parent of the column's."""
        return self._square(self._stored("edge_probability"))

    @property
    def ancestor_probability(self) -> pd.DataFrame:
        """The probability of a directed path from the row's node to the column's."""
        return self._square(self._stored("ancestor_probability"), ("cause", "effect"))

    @property
    def hyperparameters(self) -> pd.Series:
        """The values that empirical Bayes chose; the manual's methods page defines them."""
        attrs = self.idata["posterior"].attrs
        return pd.Series({name: float(attrs[name]) for name in (*Settings._fields, "hub_shape")})

    @property
    def diagnostics(self) -> pd.Series:
        """How far to trust the draws.

        ``r_hat`` and ``ess`` are the worse of those of the graphs' log posterior and of their
        number of edges. ``edge_mcse`` is the largest standard error of an edge probability, from
        the disagreement among half-chains. Exact results have independent draws and no error.
        """
        attrs = self.idata["posterior"].attrs
        error = self._stored("edge_mcse").max()
        return pd.Series({"r_hat": attrs["r_hat"], "ess": attrs["ess"], "edge_mcse": error})

    def direct_effects(self) -> pd.DataFrame:
        """Return the mean weight of each edge over all graphs, with 0 for a graph that lacks it."""
        return self._square(read_draws(self.idata, "weight").mean(axis=0))

    def total_effects(self) -> pd.DataFrame:
        """Return the mean change in the column's node when the row's is raised by one unit.

        This sums all directed paths and averages over graphs. The diagonal is 1, as for `SEM`.
        """
        totals = sum_over_paths(read_draws(self.idata, "weight")).mean(axis=0)
        return self._square(totals + np.eye(len(totals)), ("cause", "effect"))

    def effects(self, kind: str = "direct", *, ci_prob: float | None = None) -> pd.DataFrame:
        """Summarise the ``"direct"`` or ``"total"`` effect for each ordered pair, likeliest first.

        ``probability`` is that of an edge, or of a path. ``mean``, ``sd`` and the interval average
        over all graphs, and so include the zeros of those that lack it. ``prob_positive`` and
        ``prob_negative`` are the shares of draws with each sign.
        """
        draws, probability = read_draws(self.idata, "weight"), self.edge_probability
        if check_choice("kind", kind, ("direct", "total")) == "total":
            draws, probability = sum_over_paths(draws), self.ancestor_probability
        pairs = ~np.eye(len(self.nodes), dtype=bool)
        index = pd.MultiIndex.from_product([probability.index, probability.columns])
        draws = draws[:, pairs]
        table = summarize_draws(draws, index[pairs.ravel()], ci_prob)
        table.insert(0, "probability", probability.to_numpy()[pairs])
        table["prob_positive"], table["prob_negative"] = (draws > 0).mean(0), (draws < 0).mean(0)
        return table.sort_values("probability", ascending=False, kind="stable")

    def to_dataframe(self, *, ci_prob: float | None = None) -> pd.DataFrame:
        """Return ``effects("direct")``: one row for each possible edge."""
        return self.effects("direct", ci_prob=ci_prob)

    def undecided_edges(self, threshold: float = 0.5) -> pd.DataFrame:
        """List the pairs that are probably joined, but in a direction the data do not decide.

        Returns
        -------
        pandas.DataFrame
            Indexed by the pair, in its likelier direction. ``adjacent`` is the probability of
            either edge, and exceeds ``threshold``; ``forward`` and ``backward`` split it.
            ``reversible`` is the share of the graphs with this pair in which an equivalent graph
            has it the other way round. Near 1, only a new kind of experiment can decide; near 0,
            more replicates can. A pair is listed if ``reversible`` exceeds a half, or if neither
            direction has nine tenths of ``adjacent``.
        """
        edges = self._stored("edge_probability")
        pairs = [pair for pair in self._joined_pairs(threshold) if self._undecided[pair]]
        tails, heads = np.array(pairs, dtype=int).reshape(-1, 2).T
        labels = self._index()
        columns = {
            "adjacent": edges[tails, heads] + edges[heads, tails],
            "forward": edges[tails, heads],
            "backward": edges[heads, tails],
            "reversible": self._reversible[tails, heads],
        }
        names = ("parent", "child")
        return pd.DataFrame(
            columns, pd.MultiIndex.from_arrays([labels[tails], labels[heads]], names=names)
        )

    def to_networkx(self, threshold: float = 0.5) -> nx.DiGraph:
        """Return an acyclic graph of the pairs joined with probability above ``threshold``.

        Each takes its likelier direction, unless that would close a cycle of likelier edges. Edges
        have the attributes ``probability`` (of this direction), ``adjacent`` (of either),
        ``undecided``, and, given that the edge is there, its mean ``weight`` and ``prob_positive``.
        """
        edges, weights = self._stored("edge_probability"), read_draws(self.idata, "weight")
        graph = self._net.to_networkx()
        for i, j in self._joined_pairs(threshold):
            if nx.has_path(graph, self.nodes[j], self.nodes[i]):
                i, j = j, i
            present = weights[:, i, j][weights[:, i, j] != 0]
            graph.add_edge(
                self.nodes[i],
                self.nodes[j],
                probability=float(edges[i, j]),
                adjacent=float(min(edges[i, j] + edges[j, i], 1)),
                undecided=bool(self._undecided[i, j]),
                weight=float(present.mean()) if len(present) else 0.0,
                prob_positive=float((present > 0).mean()) if len(present) else 0.5,
            )
        return graph

    def best_graph(self) -> nx.DiGraph:
        """Return the sampled graph of highest posterior probability; equivalent ones tie."""
        return self._digraph(self._best)

    def graphs(self, count: int | None = None) -> list[nx.DiGraph]:
        """Return the sampled graphs, or ``count`` evenly spaced ones, with their drawn weights."""
        total = len(self._graphs)
        count = total if count is None else min(check_count("count", count), total)
        return [self._digraph(k * total // count) for k in range(count)]

    def log_score(self, graph: Any) -> float:
        """Return a graph's log posterior probability, up to a constant; -inf if it is ruled out.

        ``graph`` is a DiGraph, a `Network`, ``(parent, child)`` pairs or a boolean table.
        """
        edges, model = read_adjacency(self._net, graph, "graph's"), self._model
        check_acyclic(self._net, edges)
        edges = model.from_user(edges, 2)
        if (edges & ~model.prior.allowed).any() or (model.prior.required & ~edges).any():
            return -np.inf
        return float(graph_scores(model.scores, edges[None])[0])

    def predict(
        self, do: Any = None, *, ci_prob: float | None = None, random_seed: RandomSeed = None
    ) -> pd.DataFrame:
        """Predict every node under interventions, which need not have been seen.

        Parameters
        ----------
        do : dict, or a list or dict of them
            One condition ``{node: value}``, or several.
        ci_prob : float, optional
        random_seed : int or Generator, optional

        Returns
        -------
        pandas.DataFrame
            Indexed by node, or by (condition, node). ``mean``, ``sd``, ``ci_lower`` and
            ``ci_upper`` describe the node's expected level, over graphs and parameters and, with
            groups, over the intercepts of a new group. ``pi_lower`` and ``pi_upper`` bound a single
            new measurement.
        """
        return forecasts.predict(self.idata, self._model, self._net, do, ci_prob, random_seed)

    def rank_designs(
        self,
        candidates: Any,
        *,
        simulations: int = 200,
        units: str = "bits",
        ci_prob: float | None = None,
        random_seed: RandomSeed = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Rank experiments by the information they are expected to give about the graph.

        Parameters
        ----------
        candidates : dict
            ``{name: design}``, where a design is a list of ``({node: value}, replicates)``. With
            groups, each entry of a design is a new group.
        simulations : int, default 200
            How many posterior draws take a turn at being the truth. Every candidate is simulated
            on the same ones.
        units : {"bits", "nats"}
        ci_prob, random_seed, n_jobs, progressbar : optional

        Returns
        -------
        pandas.DataFrame
            Best first. ``mean`` is the mutual information between the graph and the result, with
            Monte Carlo error ``mcse``; it cannot exceed the log of the number of draws. ``sd``,
            ``ci_lower`` and ``ci_upper`` give the spread of the gain over possible results, and
            ``prob_best`` how often this candidate gains most.
        """
        return forecasts.rank_candidates(
            self.idata,
            self._model,
            self._net,
            candidates,
            simulations=simulations,
            units=units,
            ci_prob=ci_prob,
            random_seed=random_seed,
            n_jobs=n_jobs,
            progressbar=progressbar,
        )

    def __repr__(self) -> str:
        checks, graph = self.diagnostics, self.to_networkx()
        how = "exact"
        if self.method == "mcmc":
            how = f"MCMC, R-hat {checks['r_hat']:.2f}, edge error up to {checks['edge_mcse']:.2f}"
        lines = [
            f"Graphs on {len(self.nodes)} nodes ({how}; {len(self._graphs):,} draws)",
            f"{graph.number_of_edges()} pairs are probably joined; "
            f"the direction of {len(self.undecided_edges())} is undecided.",
        ]
        rows = {
            f"{parent} {'--' if edge['undecided'] else '->'} {child}": edge
            for parent, child, edge in graph.edges(data=True)
        }
        if rows:
            table = pd.DataFrame(rows.values(), list(rows))[["adjacent", "probability", "weight"]]
            table = table.sort_values("adjacent", ascending=False, kind="stable")
            lines.append(table.to_string(max_rows=20, float_format="{:.3g}".format))
        return "\n".join(lines)

    @cached_property
    def _model(self) -> Model:
        return read_model(self.idata)

    @cached_property
    def _graphs(self) -> Flags:
        return read_draws(self.idata, "edge") > 0

    @cached_property
    def _best(self) -> int:
        scores = self.idata["sample_stats"]["lp"].to_numpy().ravel()
        return int(np.argmax(scores > scores.max() - 1e-6))

    @cached_property
    def _reversible(self) -> Floats:
        """For each pair, the share of the graphs that join it in which it can be turned."""
        inputs = self.idata["constant_data"]
        touched = (inputs["do"].to_numpy() > 0) | (inputs["shift"].to_numpy() != 0)
        patterns = np.unique(touched[touched.any(axis=1)], axis=0).astype(float)
        fixed = patterns.T @ (1 - patterns) > 0
        fixed |= (inputs["allowed"].to_numpy() == 0) | (inputs["required"].to_numpy() > 0)
        graphs = self._graphs[:: max(1, len(self._graphs) // _GRAPHS_FOR_EQUIVALENCE)]
        loose = sum(reversible_edges(graph, fixed | fixed.T).astype(int) for graph in graphs)
        return loose / np.maximum((graphs | graphs.mT).sum(axis=0), 1)

    @cached_property
    def _undecided(self) -> Flags:
        edges = self._stored("edge_probability")
        split = np.maximum(edges, edges.T) < _DECIDED * (edges + edges.T)
        return split | (self._reversible > 0.5)

    def _joined_pairs(self, threshold: float) -> list[tuple[int, int]]:
        """Return the pairs above ``threshold`` in their likelier direction, likeliest first."""
        if not 0 <= threshold <= 1:
            raise ModelError(f"threshold is a probability, from 0 to 1, not {threshold!r}.")
        edges = self._stored("edge_probability")
        rank = self.idata["constant_data"]["rank"].to_numpy()
        # Equivalent directions tie but for rounding; the best graph settles those consistently.
        lead = np.where(np.abs(edges - edges.T) > 1e-7, edges - edges.T, 0.0)
        best = self._graphs[self._best].astype(int)
        lead += 1e-8 * (best - best.T) + 1e-9 * np.sign(rank - rank[:, None])
        pairs = np.argwhere((lead > 0) & (edges + edges.T > threshold)).tolist()
        pairs.sort(key=lambda ij: (-round(edges[*ij], 6), rank[ij[0]], rank[ij[1]]))
        return [(i, j) for i, j in pairs]

    def _digraph(self, draw: int) -> nx.DiGraph:
        graph, weights = self._net.to_networkx(), read_draws(self.idata, "weight")[draw]
        for i, j in np.argwhere(self._graphs[draw]):
            graph.add_edge(self.nodes[i], self.nodes[j], weight=float(weights[i, j]))
        return graph

    def _stored(self, name: str) -> Floats:
        return self.idata["graph"][name].to_numpy()

    def _index(self, name: str | None = None) -> pd.Index:
        return label_index(self.nodes, name)

    def _square(self, values: Floats, names: Sequence[str] = ("parent", "child")) -> pd.DataFrame:
        return pd.DataFrame(values, self._index(names[0]), self._index(names[1]), copy=True)
