"""`StructurePosterior`: sampled graphs as labelled tables, and the questions that they answer."""

from collections.abc import Hashable, Sequence
from functools import cached_property, partial

import networkx as nx
import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csc_array, csr_array

from pm_gaussdep._shared.display import Displayed, Parts
from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.labels import join_labels, label_index
from pm_gaussdep._shared.limits import Limit, check_choice, check_count, check_number
from pm_gaussdep._shared.parallel import run_tasks, spawn_seeds
from pm_gaussdep._shared.results import nats_per, rank_draws, resolve_ci_prob, summarize_draws
from pm_gaussdep._shared.types import Floats, RandomSeed
from pm_gaussdep.network.candidates import read_candidates
from pm_gaussdep.network.checks.findings import findings_table
from pm_gaussdep.network.graph import as_digraph
from pm_gaussdep.structure import forecast, protocol
from pm_gaussdep.structure.mixed.mixed_model import MixedModel
from pm_gaussdep.structure.prior import EdgesLike, read_adjacency
from pm_gaussdep.structure.protocol import Candidates, Conditions, Fold, GraphModel
from pm_gaussdep.structure.responses.response_model import ResponseModel
from pm_gaussdep.structure.rows.row_model import RowModel
from pm_gaussdep.structure.storage import PAIR, Stored, rescale, summarize_cells

#: The models, by the name that ``using=`` takes and a result stores.
MODELS: dict[str, type[GraphModel]]
MODELS = {"mixed": MixedModel, "responses": ResponseModel, "rows": RowModel}


class StructurePosterior(Displayed):
    """A posterior over directed graphs, as `sample_structure` returns it.

    In every square table the row is the parent, or the cause. Inputs have rows, and no columns.
    Weights are per unit of the parent's measured level. If a drug blocks a protein while its
    measured level rises, the signs of that protein's edges follow the level.

    A result holds the data, or for responses their sums of squares, so predictions and rankings
    work after reloading. Past about 150 nodes, paths, total effects and predictions use a part of
    the draws, at least 200; ``effects("total")`` needs 1.6 GB on 1,000.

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
        All of the fitted state. Its posterior has ``edge``, ``weight`` and ``n_edges``, one graph
        with its weights for each draw. The mixed model adds each node's untreated ``baseline``,
        the ``sigma`` of its noise, and the ``correlation`` of linked pairs. Responses add
        ``baseline`` and ``push``, and rows ``intercept`` and ``sigma``. Past 10 million cells it
        lists the weights that are not 0, in ``weight_cell`` (a flat position) and ``weight_value``.
        ``hidden_score`` holds standard normal draws for the error of each hidden response.
    nodes, inputs : tuple

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> sem = gd.SEM(gd.Network([("a", "b")]), 3, 1, 1)
    >>> data, _ = sem.simulate([({}, 100)], random_seed=1)
    >>> result = gd.sample_structure(data, random_seed=1, progressbar=False)
    >>> gd.StructurePosterior(result.idata).adjacency_probability.round(2)
    child     a    b
    parent
    a       0.0  1.0
    b       1.0  0.0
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
    def using(self) -> str:
        """The model: ``"mixed"``, ``"responses"`` or ``"rows"``."""
        return self._stored.attr("using", "rows")

    @property
    def edge_probability(self) -> pd.DataFrame:
        """The probability that the row's node is a parent of the column's."""
        return self._square(self._stored["edge_probability"])

    @property
    def link_probability(self) -> pd.DataFrame:
        """The probability that two nodes have correlated noise, as a hidden cause of both gives.

        Only the mixed model has links. A pair may have both an edge and a link.
        """
        return self._square(self._model.summary.links)

    @property
    def adjacency_probability(self) -> pd.DataFrame:
        """The probability that two nodes are joined: by an edge either way, or by a link."""
        return self._square(self._model.summary.adjacent)

    @property
    def ancestor_probability(self) -> pd.DataFrame:
        """The probability of a directed path from the row's node to the column's."""
        return self._square(self._stored["ancestor_probability"], ("cause", "effect"))

    @property
    def hyperparameters(self) -> pd.Series:
        """The fitted variances and scales; the manual's methods pages define them."""
        return pd.Series(self._model.hyperparameters)

    @property
    def diagnostics(self) -> pd.Series:
        """How far to trust the draws.

        ``edge_mcse`` is the largest standard error of an edge probability, from the disagreement
        among independent runs. Sampling goes on until it is at most 0.1, within a budget. ``r_hat``
        and ``ess`` are the worse of those of the log-likelihood and of the number of edges. Runs
        that settle on different explanations raise R-hat, and ``edge_mcse`` allows for them.
        Exact results have independent draws and no error.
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
        An input's total effect includes what it does by way of hidden causes, which is no path.
        """
        draws: csr_array | Floats = self._stored.weights
        probability, width = self.edge_probability, len(self._columns)
        if check_choice("kind", kind, ("direct", "total")) == "total":
            # Standard units tell a small effect from rounding.
            units = np.append(self._stored["scale"], np.ones(width))[:width]
            ratios, probability = units[:, None] / units, self.ancestor_probability
            batches = forecast.equilibria(rescale(self._stored.weights, ratios), model=self._model)
            spread = (own for batch in batches for own in batch.effects)
            rows = ((own / own.diagonal()[:, None] / ratios).ravel() for own in spread)
            draws = np.fromiter(rows, np.dtype((float, width**2)))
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
        """List the pairs that are probably joined, but in a way that the data do not decide.

        Returns
        -------
        pandas.DataFrame
            Indexed by the pair, in its likelier direction. ``adjacent`` is the probability of
            either edge or a link, and exceeds ``threshold``. ``forward``, ``backward`` and ``link``
            are the probabilities of each. A pair is listed unless one of them has nine tenths of
            ``adjacent``, and also if ``reversible`` exceeds a half. Where ``reversible`` is near 1,
            only a new kind of experiment can decide; near 0, more replicates can. ``reason`` says
            what is needed.

            For responses, ``reversible`` is 1 for an edge that the design cannot decide, however
            likely sparsity makes it. For rows, it is the share of the graphs with this pair in
            which an equivalent graph has it the other way round.
        """
        summary, labels = self._model.summary, self._index()
        pairs = summary.open_pairs(_check_threshold(threshold))
        ends = np.array(pairs, dtype=int).reshape(-1, 2).T
        table = self._chances(pairs).assign(reversible=summary.reversible[*ends])
        table["reason"] = [summary.reason(*pair) for pair in pairs]
        return table.set_axis(pd.MultiIndex.from_arrays([labels[k] for k in ends], names=PAIR))

    def to_networkx(self, threshold: float = 0.5) -> nx.DiGraph:
        """Return a graph of the pairs joined with probability above ``threshold``.

        Each takes its likelier direction, or both if their loop passes ``threshold``. An edge below
        it, or any edge for rows, is turned if it would close a loop. Edges have the attributes
        ``probability`` (of this direction), ``adjacent``, ``undecided``, and, given that the edge
        is there, its mean ``weight`` and ``prob_positive``.

        Pairs that are more likely a link than an edge are in ``graph.graph["links"]``. `Network`
        takes the graph as it is, with its links, inputs and loops.
        An input with no edge is left out.
        """
        summary, graph = self._model.summary, as_digraph(self._columns, ())
        pairs, links = summary.shown(_check_threshold(threshold))
        for i, j in pairs:
            own = {"probability": summary.edges.item(i, j), "adjacent": summary.adjacent.item(i, j)}
            own |= {"undecided": summary.undecided.item(i, j)} | self._weight(i, j)
            graph.add_edge(self._columns[i], self._columns[j], **own)
        graph.graph["links"] = [(self._columns[i], self._columns[j]) for i, j in links]
        graph.remove_nodes_from([label for label in self.inputs if not graph.degree[label]])
        graph.graph["inputs"] = [label for label in self.inputs if label in graph]
        graph.graph["feedback"] = not nx.is_directed_acyclic_graph(graph)
        return graph

    def best_graph(self) -> nx.DiGraph:
        """Return the sampled graph with the fewest wrong edges to be expected.

        For rows, it is that of highest posterior probability; equivalent ones tie.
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
        Only ``using="rows"`` has such a score.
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
        held, values, pushes, _ = map(np.vstack, zip(*treatments, strict=True))
        cells = len(forecast.thinned(self._stored.weights)) * held.size
        Limit.ARRAY.check(cells, "Ask for fewer conditions.", "predicted values")
        draws = self._model.predict(protocol.Treatment(held, values, pushes, 1), random_seed)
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
            Best first. ``mean`` is the information about each node's set of parents, summed over
            the nodes, with Monte Carlo error ``mcse``. It counts what the candidate's mean
            responses show, such as whether a pair is an edge or a link. For rows, it is the mutual
            information between the whole graph and the result, and cannot exceed the log of the
            number of draws. ``sd``, ``ci_lower`` and ``ci_upper`` give the spread of the gain over
            possible results, and ``prob_best`` how often this candidate gains most.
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

        The columns and kinds are those of `check_network`, applied to the best graph. The mixed
        model leaves out the kinds that it allows for, and tests the complete rows with no target;
        it does not test counts or censored readings. A first row, ``"chains"``, means that some
        edge probability is still imprecise at the end of the budget.

        For responses the kinds are these.

        | ``kind`` | Meaning | The fit warns |
        | --- | --- | --- |
        | raw counts | The columns seem to hold counts, which ``readings=`` did not declare | Yes |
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

        A prediction also uses what the condition's own targets read. Replicates of one reagent are
        left out together. Each condition takes a short chain, so give a large screen ``n_jobs``.

        Returns
        -------
        pandas.DataFrame
            A row for each condition, and a last one, ``"all"``. ``rmse`` is the root mean squared
            error in the data's units. Beside it are the errors of guesses that need no graph.
            ``no_change`` is from the rows with no target and the same inputs, or else from the
            untreated rows. ``mean_response`` is that to the other conditions. For a combination,
            ``additive`` is the sum of its single effects, and its last row covers only the
            conditions that have one. ``coverage`` is the share of the observed means inside their
            intervals, and should be near ``ci_prob``.
        """
        ci_prob, folds = resolve_ci_prob(ci_prob), self._model.folds()
        if not folds:
            raise DataError(
                "There is no condition to leave out: every row has the same targets. Mark "
                "interventions with do=, shifts= or inputs=."
            )
        seeds = spawn_seeds(random_seed, len(folds))
        tasks = [(self._model, number, seed, ci_prob) for number, seed in enumerate(seeds)]
        run = partial(run_tasks, n_jobs=n_jobs, progressbar=progressbar, description="Refitting")
        return _score_folds(folds, np.array(run(_predict_fold, tasks)))

    def _parts(self) -> Parts:
        summary, labels = self._model.summary, self._columns
        (edges, links), mcse = summary.shown(0.5), self.diagnostics["edge_mcse"]
        arrows = [(pair, "->") for pair in edges] + [(pair, "<->") for pair in links]
        rows = {
            f"{labels[i]} {'--' if summary.undecided[i, j] else arrow} {labels[j]}": (i, j)
            for (i, j), arrow in arrows
        }
        how = f"edge error up to {mcse:.2f}" if self.method == "mcmc" else "exact"
        undecided = len(summary.open_pairs(0.5))
        lines: Parts = [
            f"Graphs on {len(self.nodes)} nodes (using={self.using!r}; "
            f"{self._stored.weights.shape[0]:,} draws, {how})",
            f"{len(rows)} edges or links are likely; {undecided} (--) are undecided.",
        ]
        if pairs := [*rows.values()]:
            table = self._chances(pairs).set_axis([*rows])
            table["weight"] = [self._weight(*k)["weight"] if k in edges else np.nan for k in pairs]
            table = table if self.using == "mixed" else table.drop(columns="link")
            table = table.round(dict.fromkeys(table.columns[:-1], 3))  # a weight may be tiny
            lines.append(table.sort_values("adjacent", ascending=False, kind="stable"))
        if count := int(self._stored.attr("unmeasured_targets", 0.0)):
            strangers = join_labels(self.inputs[-count:], 30)
            lines.append(f"Targets that are no nodes became inputs: {strangers}.")
        return [*lines, *summary.caveats, *filter(None, [self._verdict])]

    @cached_property
    def _verdict(self) -> str:
        """What a printed result or a figure says if the fit failed its check, or else ``""``."""
        kinds = ", ".join(dict.fromkeys(finding.kind for finding in self._model.doubts()))
        return kinds and f"This fit failed its check ({kinds}); see .check()."

    @cached_property
    def _model(self) -> GraphModel:
        return MODELS[self.using](self._stored)

    @cached_property
    def _by_edge(self) -> csc_array:
        return self._stored.weights.tocsc()

    def _edge_draws(self, parent: Hashable, child: Hashable) -> Floats:
        """Return an edge's weight in the graphs that have it."""
        cell = self._stored.graph.positions([parent, child]) @ [len(self._columns), 1]
        return self._by_edge.data[slice(*self._by_edge.indptr[cell : cell + 2])]

    def _weight(self, parent: int, child: int) -> dict[str, float]:
        """Return an edge's mean weight and its chance to be positive, given that it is there."""
        own = self._edge_draws(self._columns[parent], self._columns[child])
        positive = float((own > 0).mean()) if len(own) else 0.5
        return {"weight": float(own.sum() / max(len(own), 1)), "prob_positive": positive}

    def _chances(self, pairs: protocol.Pairs) -> pd.DataFrame:
        """Return the probabilities of the ways in which pairs may be joined."""
        own, names = self._model.summary, ["adjacent", "forward", "backward", "link"]
        rows = [(own.adjacent[k], own.edges[k], own.edges[k[::-1]], own.links[k]) for k in pairs]
        return pd.DataFrame(rows, columns=names, dtype=float)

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
    return check_number("threshold", threshold, "a probability, from 0 to 1", lambda p: 0 <= p <= 1)


def _predict_fold(
    model: GraphModel, number: int, seed: np.random.SeedSequence, ci_prob: float
) -> Floats:
    """Return a fold's predicted mean and interval, as (3, column), which is little to send."""
    draws = model.predict_fold(number, seed)
    interval = np.quantile(draws, [0.5 - ci_prob / 2, 0.5 + ci_prob / 2], axis=0)
    return np.vstack([draws.mean(axis=0), interval])


def _guesses(folds: Sequence[Fold]) -> Floats:
    """Return each fold's control, and the sum of its single effects or NaN: (2, fold, column).

    A fold's parts are its targets and its doses. Several targets are added within their doses.
    """
    size, seen = len(folds[0].targeted) - len(folds[0].doses), dict[object, list[Floats]]()
    parts: list[tuple[frozenset[object], frozenset[object]]] = []
    for fold in folds:
        targets = frozenset[object](np.flatnonzero(fold.targeted[:size]).tolist())
        doses = frozenset[object]((k, f"{dose:.8g}") for k, dose in enumerate(fold.doses) if dose)
        parts.append((targets, doses))
        seen.setdefault(targets | doses, []).append(fold.observed)
    means, found = {key: np.mean(own, axis=0) for key, own in seen.items()}, []
    for fold, (targets, doses) in zip(folds, parts, strict=True):
        control = means.get(doses, fold.control) if targets else fold.control
        shared, start = (doses, control) if len(targets) > 1 else (frozenset(), fold.control)
        singles = [means.get(shared | {k}, np.nan) - start for k in (targets | doses) - shared]
        found.append([control, start + (sum(singles) if len(singles) > 1 else np.nan)])
    return np.swapaxes(found, 0, 1)


def _score_folds(folds: Sequence[Fold], predictions: Floats) -> pd.DataFrame:
    """Return the errors and the coverage of predictions (fold, 3, column), and of all together."""
    predicted, lower, upper = predictions.swapaxes(0, 1)
    observed, (control, added) = np.array([fold.observed for fold in folds]), _guesses(folds)
    scored = ~np.array([fold.targeted for fold in folds]) & ~np.isnan(observed - control)
    responses = np.where(scored, observed - control, 0)
    usual = (responses.sum(axis=0) - responses) / (scored.sum(axis=0) - scored).clip(1)
    cells = {
        "rmse": (observed - predicted) ** 2,
        "no_change": responses**2,
        "mean_response": (responses - usual) ** 2,
        "additive": (observed - added) ** 2,
        "coverage": (lower <= observed) & (observed <= upper),
    }
    frames = {name: pd.DataFrame(np.where(scored, part, np.nan)) for name, part in cells.items()}
    means = {name: [*own.mean(axis=1), own.stack().mean()] for name, own in frames.items()}
    table = pd.DataFrame(means, label_index([*(fold.name for fold in folds), "all"], "condition"))
    return (table**0.5).assign(coverage=table["coverage"].to_numpy())
