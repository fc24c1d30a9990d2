"""`StructurePosterior`: sampled graphs as labelled tables, and the questions that they answer."""

from collections.abc import Hashable, Sequence
from functools import cached_property, partial

import networkx as nx
import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csc_array, csr_array

from pm_gaussdep._shared.display import Displayed, Parts
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import label_index
from pm_gaussdep._shared.limits import Limit, check_choice, check_count
from pm_gaussdep._shared.parallel import run_tasks, spawn_seeds
from pm_gaussdep._shared.results import nats_per, rank_draws, resolve_ci_prob, summarize_draws
from pm_gaussdep._shared.types import Floats, RandomSeed
from pm_gaussdep.network.checks.findings import findings_table
from pm_gaussdep.network.conditions import read_candidates
from pm_gaussdep.network.graph import as_digraph
from pm_gaussdep.structure import protocol
from pm_gaussdep.structure.prior import EdgesLike, read_adjacency
from pm_gaussdep.structure.protocol import Candidates, Conditions, Fold, GraphModel
from pm_gaussdep.structure.responses.response_model import ResponseModel
from pm_gaussdep.structure.rows.row_model import RowModel
from pm_gaussdep.structure.storage import PAIR, Stored, summarize_cells

#: The models, by the name that ``using=`` takes and a result stores.
MODELS: dict[str, type[GraphModel]] = {"rows": RowModel, "responses": ResponseModel}


class StructurePosterior(Displayed):
    """A posterior over directed graphs, as `sample_structure` returns it.

    In every square table the row is the parent, or the cause. Inputs have rows, and no columns.
    Weights are per unit of the parent's measured level. If a drug blocks a protein while its
    measured level rises, the signs of that protein's edges follow the level.

    A result for rows holds the data, and one for responses their sums of squares, so predictions
    and rankings work after reloading. For responses past about 150 nodes, paths, total effects and
    predictions use a part of the draws, at least 200; ``effects("total")`` needs 1.6 GB on 1,000.

    Parameters
    ----------
    idata : xarray.DataTree
        The ``idata`` of an earlier result, perhaps from a file. You may select chains and draws,
        but not nodes.
    nodes : sequence, optional
        The original labels, if they were tuples or of mixed types, which a file holds as text.

    Attributes
    ----------
    idata : xarray.DataTree
        All of the fitted state. Its posterior has ``edge``, ``weight``, ``intercept``, ``sigma``
        and ``n_edges``, one graph with its parameters for each draw. For responses it has
        ``baseline`` and ``push`` in place of the intercepts and sigmas. Past 10 million cells it
        lists the weights that are not 0, in ``weight_cell`` (a flat position) and ``weight_value``.
    nodes, inputs : tuple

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

    _number_format = "{:.3g}"

    def __init__(self, idata: xr.DataTree, *, nodes: Sequence[Hashable] | None = None) -> None:
        self.idata, self._stored = idata, Stored(idata, nodes)
        self.nodes, self.inputs = self._stored.nodes, self._stored.inputs
        self._columns = self._stored.columns

    @property
    def method(self) -> str:
        """``"exact"`` or ``"mcmc"``."""
        return self._stored.attr("method", "")

    @property
    def edge_probability(self) -> pd.DataFrame:
        """The probability that the row's node is a parent of the column's."""
        return self._square(self._stored["edge_probability"])

    @property
    def ancestor_probability(self) -> pd.DataFrame:
        """The probability of a directed path from the row's node to the column's."""
        return self._square(self._stored["ancestor_probability"], ("cause", "effect"))

    @property
    def hyperparameters(self) -> pd.Series:
        """The values that empirical Bayes chose; the manual's methods page defines them."""
        return pd.Series(self._model.hyperparameters)

    @property
    def diagnostics(self) -> pd.Series:
        """How far to trust the draws.

        ``r_hat`` and ``ess`` are the worse of those of the graphs' log posterior (for responses,
        the log-likelihood) and of their number of edges. ``edge_mcse`` is the largest standard
        error of an edge probability, from the disagreement among half-chains. Exact results have
        independent draws and no error.
        """
        checks = self._stored.attrs({"r_hat": np.nan, "ess": np.nan})
        return pd.Series(checks | {"edge_mcse": self._stored["edge_mcse"].max()})

    def effects(self, kind: str = "direct", *, ci_prob: float | None = None) -> pd.DataFrame:
        """Summarise the ``"direct"`` or ``"total"`` effect for each ordered pair, likeliest first.

        ``probability`` is that of an edge, or of a path. ``mean``, ``sd`` and the interval average
        over all graphs, and so include the zeros of those that lack it. ``prob_positive`` and
        ``prob_negative`` are the shares of draws with each sign.

        A direct effect is an edge's weight. A total effect is the change in one node when another
        is set one unit higher. ``effects(kind)["mean"].unstack()`` is the square table of either.
        """
        draws: csr_array | Floats = self._stored.weights
        probability, width = self.edge_probability, len(self._columns)
        if check_choice("kind", kind, ("direct", "total")) == "total":
            count, batches = self._model.total_effects()
            probability = self.ancestor_probability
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
        summary, labels = self._model.summary, self._index()
        pairs, reasons = summary.open_pairs(_check_threshold(threshold))
        tails, heads = np.array(pairs, dtype=int).reshape(-1, 2).T
        columns = {
            "adjacent": summary.adjacent[tails, heads],
            "forward": self._stored["edge_probability"][tails, heads],
            "backward": self._stored["edge_probability"][heads, tails],
        }
        index = pd.MultiIndex.from_arrays([labels[tails], labels[heads]], names=PAIR)
        return pd.DataFrame({**columns, **reasons}, index)

    def to_networkx(self, threshold: float = 0.5) -> nx.DiGraph:
        """Return a graph of the pairs joined with probability above ``threshold``.

        Each takes its likelier direction. For rows it is turned if it would close a cycle of
        likelier edges; for responses, both edges are there if both pass ``threshold``. Edges
        have the attributes ``probability`` (of this direction), ``adjacent`` (of either),
        ``undecided``, and, given that the edge is there, its mean ``weight`` and ``prob_positive``.
        """
        summary, graph = self._model.summary, as_digraph(self._columns, ())
        edges = self._stored["edge_probability"]
        for i, j in summary.shown(_check_threshold(threshold)):
            present = self._edge_draws(self._columns[i], self._columns[j])
            graph.add_edge(
                self._columns[i],
                self._columns[j],
                probability=float(edges[i, j]),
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
        return self._digraph(self._model.summary.best)

    def graphs(self, count: int | None = None) -> list[nx.DiGraph]:
        """Return the sampled graphs, or ``count`` evenly spaced ones, with their drawn weights."""
        total = self._stored.weights.shape[0]
        count = total if count is None else min(check_count("count", count, limit=None), total)
        return [self._digraph(k * total // count) for k in range(count)]

    def perturbations(self, *, ci_prob: float | None = None) -> pd.DataFrame:
        """Return the strength and the targets of each perturbation, for ``using="responses"``.

        Returns
        -------
        pandas.DataFrame
            Indexed by the condition or input, and a node that it pushes: a ``nominal`` target, or
            one found with a ``probability`` of at least 0.1, or else the likeliest. The other
            columns, as in `effects`, describe the strength: what is added to the node's equation,
            in the node's units, and for an input for each unit of dose.
        """
        return self._model.perturbations(ci_prob)

    def log_score(self, graph: EdgesLike) -> float:
        """Return a graph's log posterior probability, up to a constant; -inf if it is ruled out.

        ``graph`` is a DiGraph, a `Network`, ``(parent, child)`` pairs or a boolean table.
        Responses have no such score.
        """
        return self._model.log_score(read_adjacency(self._stored.graph, graph, "graph's"))

    def predict(
        self,
        do: Conditions = None,
        *,
        shifts: Conditions = None,
        ci_prob: float | None = None,
        random_seed: RandomSeed = None,
    ) -> pd.DataFrame:
        """Predict every node under interventions, which need not have been seen.

        Parameters
        ----------
        do : dict, or a list or dict of them
            One condition ``{node: value}``, or several. An input is set like a node, and is 0 if
            it is not named.
        shifts : dict, or a list or dict of them
            ``{node: amount}``: what is added to a node that still follows its parents, in its own
            units. One applies to every condition; several are matched to those of ``do``.
        ci_prob : float, optional
        random_seed : int or Generator, optional

        Returns
        -------
        pandas.DataFrame
            Indexed by node, or by (condition, node). ``mean``, ``sd``, ``ci_lower`` and
            ``ci_upper`` describe the node's expected level, over graphs and parameters and, with
            groups, over the intercepts of a new group. ``pi_lower`` and ``pi_upper`` bound a single
            new measurement. Intervals assume the fitted equations, and can be too narrow if the
            system is not linear.
        """
        ci_prob, index = resolve_ci_prob(ci_prob), label_index(self.nodes, "node")
        names, design = protocol.read_conditions(do, shifts)
        if names:
            index = pd.MultiIndex.from_product([label_index(names, "condition"), index])
        treatments = protocol.read_treatments(self._stored.graph, design, self.inputs)
        draws = self._model.predict(*protocol.treatment_rows(treatments), random_seed)
        expected, level, measured = draws[..., : len(self.nodes)].reshape(3, -1, len(index))
        single = summarize_draws(measured, index, ci_prob)
        return summarize_draws(level, index, ci_prob).assign(
            mean=expected.mean(axis=0), pi_lower=single["ci_lower"], pi_upper=single["ci_upper"]
        )

    def rank_designs(
        self,
        candidates: Candidates,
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
            ``{name: design}``, where a design is a list of ``({node: value}, replicates)``.
            Inputs are set like nodes, and an entry may end with shifts, as in
            ``({}, 20, {node: amount})``. With groups, each entry of a design is a new group.
        simulations : int, default 200
            How many posterior draws take a turn at being the truth. Every candidate is simulated
            on the same ones. Raise it to separate close candidates.
        units : {"bits", "nats"}
        ci_prob, random_seed, n_jobs, progressbar : optional

        Returns
        -------
        pandas.DataFrame
            Best first. ``mean`` is the mutual information between the graph and the result, with
            Monte Carlo error ``mcse``; it cannot exceed the log of the number of draws. ``sd``,
            ``ci_lower`` and ``ci_upper`` give the spread of the gain over possible results, and
            ``prob_best`` how often this candidate gains most. For responses, ``mean`` is the
            information about each node's set of parents, summed over the nodes.
        """
        read = partial(protocol.read_treatments, inputs=self.inputs)
        named = read_candidates(self._stored.graph, candidates, read)
        simulations = check_count("simulations", simulations, minimum=2)
        Limit.ARRAY.check(simulations * len(named), "Use fewer.", "simulations × candidates")
        unit, ci_prob = nats_per(units), resolve_ci_prob(ci_prob)
        run = partial(run_tasks, n_jobs=n_jobs, progressbar=progressbar, description="Ranking")
        [seed] = spawn_seeds(random_seed, 1)
        nats = self._model.gains(list(named.values()), simulations, seed, run)
        table = rank_draws(nats / unit, label_index(named, "design"), ci_prob, tie=1e-9 / unit)
        table.attrs["units"] = units
        return table.assign(mcse=table["sd"] / np.sqrt(simulations))

    def check(self) -> pd.DataFrame:
        """List the reasons to doubt this result, worst first; the table is empty if there are none.

        The columns and kinds are those of `check_network`, applied to the likeliest graph. Rows of
        the kind ``"refinement"`` follow: the probability of the edge from ``node`` to ``other``
        owes ``size``, which is more than 0.4, to a refinement. Treat such an edge as undecided.
        Finding those takes a short refit for each refinement in use.
        A first row, ``"chains"``, means that the chains disagree, which alone may cause the others.
        If no node was set or shifted, a last row, ``"untested"``, says that most feedback and
        hidden causes would have gone unnoticed.

        For responses the kinds are these.

        | ``kind`` | Meaning | The fit warns |
        | --- | --- | --- |
        | raw counts | The columns hold counts | Yes |
        | off target | No sampled graph explains a response, as when two guides disagree | Yes |
        | dense | A node has reached the limit on parents | Yes |
        | few replicates | The noise is hardly measured | No |
        | misfit | Weights vary between perturbations, as in saturation; allowed for | No |
        | treatment variance | Conditions vary more than replicates imply; allowed for | No |
        | weak perturbation | A target did not clearly move | No |
        """
        return findings_table(self._model.findings())

    def cross_validate(
        self,
        *,
        ci_prob: float | None = None,
        random_seed: RandomSeed = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Leave out one condition at a time, learn again, and predict its mean at the other nodes.

        For responses, a prediction also uses what the condition's own targets read. Each condition
        takes one short chain, so give a large screen ``n_jobs``.

        Returns
        -------
        pandas.DataFrame
            A row for each condition, and a last one, ``"all"``. ``rmse`` is the root mean squared
            error in the data's units. Beside it are the errors of two guesses that need no graph:
            ``no_change`` from the untreated rows, and the ``mean_response`` to the other
            conditions. ``coverage`` is the share of the observed means inside their intervals,
            and should be near ``ci_prob``.
        """
        ci_prob, folds = resolve_ci_prob(ci_prob), self._model.folds()
        if not folds:
            raise DataError(
                "There is no condition to leave out: every row has the same targets. Mark "
                "interventions with do=, shifts= or inputs=."
            )
        seeds = spawn_seeds(random_seed, len(folds))
        tasks = [(self._model, number, seed, ci_prob) for number, seed in enumerate(seeds)]
        run = partial(run_tasks, n_jobs=n_jobs, progressbar=progressbar)
        return _score_folds(
            folds, np.array(run(_predict_fold, tasks, description="Cross-validating"))
        )

    def _parts(self) -> Parts:
        checks, graph, summary = self.diagnostics, self.to_networkx(), self._model.summary
        how = "exact"
        if self.method == "mcmc":
            how = f"MCMC, R-hat {checks['r_hat']:.2f}, edge error up to {checks['edge_mcse']:.2f}"
        lines: Parts = [
            f"Graphs on {len(self.nodes)} nodes ({how}; {self._stored.weights.shape[0]:,} draws)",
            summary.headline.format(shown=graph.size(), undecided=len(self.undecided_edges())),
        ]
        rows = {
            f"{parent} {'--' if edge['undecided'] else '->'} {child}": edge
            for parent, child, edge in graph.edges(data=True)
        }
        if rows:
            table = pd.DataFrame(rows.values(), list(rows))[["adjacent", "probability", "weight"]]
            lines.append(table.sort_values("adjacent", ascending=False, kind="stable"))
        return [*lines, *summary.caveats]

    @cached_property
    def _model(self) -> GraphModel:
        return MODELS[self._stored.attr("using", "rows")](self._stored)

    @cached_property
    def _by_edge(self) -> csc_array:
        return self._stored.weights.tocsc()

    def _edge_draws(self, parent: Hashable, child: Hashable) -> Floats:
        """Return an edge's weight in the graphs that have it."""
        cell = self._stored.graph.positions([parent, child]) @ [len(self._columns), 1]
        return self._by_edge.data[slice(*self._by_edge.indptr[cell : cell + 2])]

    def _digraph(self, draw: int) -> nx.DiGraph:
        graph, weights = as_digraph(self._columns, ()), self._stored.weights[[draw]]
        for cell, weight in zip(weights.indices.tolist(), weights.data.tolist(), strict=True):
            i, j = divmod(cell, len(self._columns))
            graph.add_edge(self._columns[i], self._columns[j], weight=weight)
        return graph

    def _index(self, name: str | None = None) -> pd.Index:
        return label_index(self._columns, name)

    def _square(self, values: Floats, names: Sequence[str] = PAIR) -> pd.DataFrame:
        columns = label_index(self.nodes, names[1])
        return pd.DataFrame(values[:, : len(columns)], self._index(names[0]), columns, copy=True)


def _check_threshold(threshold: float) -> float:
    if not 0 <= threshold <= 1:
        raise ModelError(f"threshold is a probability, from 0 to 1, not {threshold!r}.")
    return threshold


def _predict_fold(
    model: GraphModel, number: int, seed: np.random.SeedSequence, ci_prob: float
) -> Floats:
    """Return a fold's predicted mean and interval, as (3, column), which is little to send."""
    draws = model.predict_fold(number, seed)
    interval = np.quantile(draws, [0.5 - ci_prob / 2, 0.5 + ci_prob / 2], axis=0)
    return np.vstack([draws.mean(axis=0), interval])


def _score_folds(folds: Sequence[Fold], predictions: Floats) -> pd.DataFrame:
    """Return the errors and the coverage of predictions (fold, 3, column), and of all together."""
    predicted, lower, upper = predictions.swapaxes(0, 1)
    observed, control = np.array([(f.observed, f.control) for f in folds]).swapaxes(0, 1)
    scored = ~np.array([fold.targeted for fold in folds])
    responses = (observed - control) * scored
    usual = (responses.sum(axis=0) - responses) / (scored.sum(axis=0) - scored).clip(1)
    cells = {
        "rmse": (observed - predicted) ** 2,
        "no_change": responses**2,
        "mean_response": (responses - usual) ** 2,
        "coverage": (lower <= observed) & (observed <= upper),
    }
    index = label_index([*(fold.name for fold in folds), "all"], "condition")
    sums = {name: np.where(scored, part, 0).sum(axis=1) for name, part in cells.items()}
    table = pd.DataFrame({name: np.append(own, own.sum()) for name, own in sums.items()}, index)
    table = table.div(np.append(scored.sum(axis=1), scored.sum()), axis=0)
    return (table**0.5).assign(coverage=table["coverage"].to_numpy())
