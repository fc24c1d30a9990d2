"""Sampled graphs and their weights, as labelled tables and graphs."""

from collections.abc import Hashable, Sequence
from functools import cached_property

import networkx as nx
import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csc_array, csr_array

from pm_gaussdep._shared.display import Displayed, Parts
from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.labels import label_index, plain
from pm_gaussdep._shared.options import check_choice, check_count
from pm_gaussdep._shared.types import Floats
from pm_gaussdep.network.graph import as_digraph, read_graph
from pm_gaussdep.structure.checking import UNTESTED
from pm_gaussdep.structure.draws import summarize_cells, unpack
from pm_gaussdep.structure.responses.posterior import ResponsePosterior
from pm_gaussdep.structure.rows import RowPosterior
from pm_gaussdep.structure.storage import GROUPS, PAIR, read_attrs, read_input_flags
from pm_gaussdep.structure.summaries import AcyclicSummary, CyclicSummary


class SampledGraphs(Displayed):
    """The part of `StructurePosterior` that describes the draws."""

    _number_format = "{:.3g}"

    def __init__(self, idata: xr.DataTree, *, nodes: Sequence[Hashable] | None = None) -> None:
        if not isinstance(idata, xr.DataTree) or not set(idata.children) >= GROUPS:
            raise DataError(
                "Expected the DataTree in the .idata of a gd.sample_structure result, with the "
                f"groups {sorted(GROUPS)}."
            )
        stored = [plain(node) for node in idata["posterior"]["node"].to_numpy()]
        size = len(stored) - int(read_input_flags(idata).sum())
        if nodes is not None and len(nodes) == size:
            nodes = [*nodes, *stored[size:]]
        if nodes is not None and list(map(str, nodes)) != list(map(str, stored)):
            raise DataError(f"nodes must be those of the DataTree, in its order: {stored}.")
        self.idata = idata
        self._edgeless = read_graph(nodes=stored if nodes is None else nodes)
        self._columns = self._edgeless.nodes
        self.nodes, self.inputs = self._columns[:size], self._columns[size:]

    @property
    def method(self) -> str:
        """``"exact"`` or ``"mcmc"``."""
        return read_attrs(self.idata, {"method": ""})["method"]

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
        return pd.Series(self._likelihood.hyperparameters)

    @property
    def diagnostics(self) -> pd.Series:
        """How far to trust the draws.

        ``r_hat`` and ``ess`` are the worse of those of the graphs' log posterior (for responses,
        the log-likelihood) and of their number of edges. ``edge_mcse`` is the largest standard
        error of an edge probability, from the disagreement among half-chains. Exact results have
        independent draws and no error.
        """
        checks = read_attrs(self.idata, {"r_hat": np.nan, "ess": np.nan})
        return pd.Series(checks | {"edge_mcse": self._stored("edge_mcse").max()})

    def direct_effects(self) -> pd.DataFrame:
        """Return the mean weight of each edge over all graphs, with 0 for a graph that lacks it."""
        sums = self._weights.sum(axis=0).reshape(len(self._columns), -1)
        return self._square(sums / self._weights.shape[0])

    def total_effects(self) -> pd.DataFrame:
        """Return the mean change in the column's node when the row's is raised by one unit.

        This sums all directed paths and averages over graphs. The diagonal is 1, as for `SEM`.
        """
        count, batches = self._likelihood.total_effects()
        totals = np.asarray(sum(batch.sum(axis=0) for batch in batches))
        return self._square(totals / count, ("cause", "effect"))

    def effects(self, kind: str = "direct", *, ci_prob: float | None = None) -> pd.DataFrame:
        """Summarise the ``"direct"`` or ``"total"`` effect for each ordered pair, likeliest first.

        ``probability`` is that of an edge, or of a path. ``mean``, ``sd`` and the interval average
        over all graphs, and so include the zeros of those that lack it. ``prob_positive`` and
        ``prob_negative`` are the shares of draws with each sign.
        """
        draws: csr_array | Floats = self._weights
        probability, width = self.edge_probability, len(self._columns)
        if check_choice("kind", kind, ("direct", "total")) == "total":
            (count, batches), probability = (
                self._likelihood.total_effects(),
                self.ancestor_probability,
            )
            rows = (draw.ravel() for batch in batches for draw in batch)
            draws = np.fromiter(rows, np.dtype((float, width**2)), count)
        pairs = ~np.eye(width, len(self.nodes), dtype=bool)
        index = pd.MultiIndex.from_product([probability.index, probability.columns])
        cells = np.ravel_multi_index(np.nonzero(pairs), (width, width))
        table = summarize_cells(draws, cells, index[pairs.ravel()], ci_prob)
        table.insert(0, "probability", probability.to_numpy()[pairs])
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

            For responses, ``reversible`` is 1 for an edge that the design cannot decide, however
            likely sparsity makes it, and a column ``reason`` says what would.
        """
        summary, labels = self._summary, self._index()
        pairs = summary.open_pairs(threshold)
        tails, heads = np.array(pairs, dtype=int).reshape(-1, 2).T
        columns = {
            "adjacent": summary.adjacent[tails, heads],
            "forward": summary.edges[tails, heads],
            "backward": summary.edges[heads, tails],
            "reversible": summary.reversible[tails, heads],
        }
        index = pd.MultiIndex.from_arrays([labels[tails], labels[heads]], names=PAIR)
        table = pd.DataFrame(columns, index)
        if isinstance(summary, CyclicSummary):
            table["reason"] = [summary.reason(*pair, self._columns) for pair in pairs]
        return table

    def to_networkx(self, threshold: float = 0.5) -> nx.DiGraph:
        """Return a graph of the pairs joined with probability above ``threshold``.

        Each takes its likelier direction. For rows it is turned if it would close a cycle of
        likelier edges; for responses, both edges are there if both pass ``threshold``. Edges
        have the attributes ``probability`` (of this direction), ``adjacent`` (of either),
        ``undecided``, and, given that the edge is there, its mean ``weight`` and ``prob_positive``.
        """
        summary, graph = self._summary, as_digraph(self._columns, ())
        for i, j in summary.shown(threshold):
            present = self._edge_draws(self._columns[i], self._columns[j])
            graph.add_edge(
                self._columns[i],
                self._columns[j],
                probability=float(summary.edges[i, j]),
                adjacent=float(min(summary.adjacent[i, j], 1)),
                undecided=bool(summary.undecided[i, j]),
                weight=float(present.mean()) if len(present) else 0.0,
                prob_positive=float((present > 0).mean()) if len(present) else 0.5,
            )
        return graph

    def best_graph(self) -> nx.DiGraph:
        """Return the sampled graph of highest posterior probability; equivalent ones tie.

        For responses, it is the sampled graph with the fewest wrong edges to be expected.
        """
        return self._digraph(self._summary.best)

    def graphs(self, count: int | None = None) -> list[nx.DiGraph]:
        """Return the sampled graphs, or ``count`` evenly spaced ones, with their drawn weights."""
        total = self._weights.shape[0]
        count = total if count is None else min(check_count("count", count), total)
        return [self._digraph(k * total // count) for k in range(count)]

    def _parts(self) -> Parts:
        checks, graph = self.diagnostics, self.to_networkx()
        how = "exact"
        if self.method == "mcmc":
            how = f"MCMC, R-hat {checks['r_hat']:.2f}, edge error up to {checks['edge_mcse']:.2f}"
        lines: Parts = [
            f"Graphs on {len(self.nodes)} nodes ({how}; {self._weights.shape[0]:,} draws)",
            f"{graph.number_of_edges()} pairs are probably joined; "
            f"the direction of {len(self.undecided_edges())} is undecided.",
        ]
        if isinstance(self._summary, CyclicSummary):
            lines[1] = (
                f"{len(graph.edges)} edges are likely; {len(self.undecided_edges())} are undecided."
            )
        rows = {
            f"{parent} {'--' if edge['undecided'] else '->'} {child}": edge
            for parent, child, edge in graph.edges(data=True)
        }
        if rows:
            table = pd.DataFrame(rows.values(), list(rows))[["adjacent", "probability", "weight"]]
            lines.append(table.sort_values("adjacent", ascending=False, kind="stable"))
        if isinstance(self._likelihood, RowPosterior) and not self._likelihood.intervened:
            lines.append(UNTESTED)
        return lines

    @cached_property
    def _likelihood(self) -> RowPosterior | ResponsePosterior:
        if read_attrs(self.idata, {"using": "rows"})["using"] == "responses":
            return ResponsePosterior(self.idata)
        return RowPosterior(self.idata)

    @cached_property
    def _summary(self) -> AcyclicSummary | CyclicSummary:
        if isinstance(self._likelihood, ResponsePosterior):
            return CyclicSummary(self.idata, self._likelihood)
        return AcyclicSummary(self.idata, self._likelihood)

    @cached_property
    def _weights(self) -> csr_array:
        return unpack(self.idata, "weight", len(self._columns) ** 2)

    @cached_property
    def _by_edge(self) -> csc_array:
        return self._weights.tocsc()

    def _edge_draws(self, parent: Hashable, child: Hashable) -> Floats:
        """Return an edge's weight in the graphs that have it."""
        cell = self._edgeless.positions([parent, child]) @ [len(self._columns), 1]
        return self._by_edge.data[slice(*self._by_edge.indptr[cell : cell + 2])]

    def _digraph(self, draw: int) -> nx.DiGraph:
        graph, weights = as_digraph(self._columns, ()), self._weights[[draw]]
        for cell, weight in zip(weights.indices.tolist(), weights.data.tolist(), strict=True):
            i, j = divmod(cell, len(self._columns))
            graph.add_edge(self._columns[i], self._columns[j], weight=weight)
        return graph

    def _stored(self, name: str) -> Floats:
        return self.idata["graph"][name].to_numpy()

    def _index(self, name: str | None = None) -> pd.Index:
        return label_index(self._columns, name)

    def _square(self, values: Floats, names: Sequence[str] = PAIR) -> pd.DataFrame:
        columns = label_index(self.nodes, names[1])
        return pd.DataFrame(values[:, : len(columns)], self._index(names[0]), columns, copy=True)
