"""`RowModel`: acyclic graphs with the BGe score, as a `GraphModel`.

Arguments and answers are in the user's order and units. Inside, the columns are in the canonical
order of `Rows.canonical_order`, and values are in standard units.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import batched, compress
from typing import ClassVar

import networkx as nx
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pm_gaussdep._shared.errors import (
    DataError,
    IdentifiabilityWarning,
    ModelError,
    ReliabilityWarning,
    warn,
)
from pm_gaussdep._shared.influence import warn_of_constant_cells
from pm_gaussdep._shared.labels import join_labels, storable_labels
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.linalg import find_exact_dependence, refuse_collinear, refuse_constant
from pm_gaussdep._shared.parallel import spawn_seeds
from pm_gaussdep._shared.types import Array, Flags, Floats, Ints, RandomSeed
from pm_gaussdep.network.checks.findings import Finding, findings_table
from pm_gaussdep.network.checks.residuals import MOST_LEVELS, find_sets
from pm_gaussdep.network.experiment import Experiment
from pm_gaussdep.structure import protocol
from pm_gaussdep.structure.prior import Prior, check_acyclic, default_sparsity
from pm_gaussdep.structure.protocol import Fold, Options, Pairs, Runner, Treatment
from pm_gaussdep.structure.rows import mechanisms, self_check
from pm_gaussdep.structure.rows.empirical_bayes import REFINEMENTS, learn
from pm_gaussdep.structure.rows.families import distinct_families, graph_scores
from pm_gaussdep.structure.rows.regression import (
    Baseline,
    BGe,
    Regressions,
    RowHyperparameters,
    Rows,
)
from pm_gaussdep.structure.storage import DRAW, PAIR, Fit, Stored, Variables

_EXACT_BY_DEFAULT = 15
_CANDIDATES_PER_TASK = 4
#: Gains above this share of the most that the sampled graphs can show are too low to compare.
_SATURATED = 0.9
#: A refit needs only coarse probabilities, and so runs one chain, no longer than this.
_REFIT_DRAWS, _REFIT_TUNE = 400, 200
#: An input with many values is a covariate, and no condition, unless this share of them is 0.
_OFTEN_ZERO = 0.1
#: Shares of reversible edges from this many graphs have a standard error below 0.04.
_JUDGED_GRAPHS = 200
_CELL = "row", "node"


class RowModel:
    """The row model behind a stored result. Column ``k`` of `bge` is the user's ``order[k]``."""

    refinements: ClassVar[tuple[str, ...]] = REFINEMENTS
    feedback: ClassVar[bool] = False
    needs_controls: ClassVar[bool] = False

    def __init__(self, stored: Stored) -> None:
        self._stored, self.rank = stored, stored["rank"]
        self.order = np.argsort(self.rank)
        self.hyper = RowHyperparameters(**stored.attrs(RowHyperparameters()._asdict()))
        self.hyperparameters = self.hyper._asdict() | stored.attrs({"hub_shape": 0.0})

    def __getstate__(self) -> dict[str, object]:
        """Leave out what is cached, which a worker has no use for or builds again."""
        return {k: v for k, v in vars(self).items() if not hasattr(type(self), k)}

    @staticmethod
    def choose_method(nodes: int, inputs: int, options: Options) -> str:
        """Sum over all graphs if they are small, and refuse what is too large."""
        size, method = nodes + inputs, options.method
        if options.off_target:
            raise ModelError("off_target= goes with using='responses'.")
        Limit.ROW_NODES.check(size, "Choose the columns of interest with nodes=.")
        if method == "auto":
            method = "exact" if size <= _EXACT_BY_DEFAULT else "mcmc"
        if method == "exact":
            Limit.EXACT_NODES.check(size, "Use method='mcmc'.")
        weights = options.chains * options.draws * size**2
        remedy = "Keep fewer draws, and raise thin to run the chains as long."
        Limit.ARRAY.check(weights, remedy, "chains × draws × nodes²")
        return method

    @staticmethod
    def fit(experiment: Experiment, prior: Prior, options: Options) -> Fit:
        """Sample graphs, and then the parameters of each. The rows are stored with them."""
        data, index = _read_rows(experiment), experiment.table.index
        data = data.take(order := data.canonical_order())
        parameter_seed, *seeds = spawn_seeds(options.random_seed, 1 + options.chains)
        bge, sample, hub_shape = learn(data, prior.take(order), options, seeds)
        graphs = np.concatenate(sample.graphs)
        drawn = mechanisms.draw_mechanisms(bge, graphs, np.random.default_rng(parameter_seed))
        centre, scale, loud = bge.regressions.baseline
        constants: Variables = {
            "do": (_CELL, data.mask.astype(np.int8)),
            "shift": (_CELL, data.shifts),
            "group": ("row", data.groups),
            "baseline": ("node", centre),
            "scale": ("node", scale),
            "loud": ("row", loud.astype(np.int8)),
        }
        if not index.equals(pd.RangeIndex(len(index))):
            constants["row_label"] = "row", storable_labels(index)
        if experiment.groups.levels:
            constants["group_label"] = "group_code", storable_labels(experiment.groups.levels)
        groups: dict[str, Variables] = {
            "posterior": parameter_variables(bge, drawn, options.chains),
            "sample_stats": {"lp": (DRAW, sample.log_scores)},
            "observed_data": {"data": (_CELL, data.values)},
            "constant_data": constants,
        }
        attrs: dict[str, str | float] = bge.hyper._asdict() | {
            "hub_shape": hub_shape,
            "refinements": " ".join(options.refinements) or "none",
            "fixed_group_variance": int(options.group_variance is not None),
            "sparsity": -float(prior.log_odds[0, 0]),
            "method": options.method,
            "tune": options.tune,
            "thin": options.thin,
        }
        return Fit(order, bge.prior, sample.marginals, groups, attrs, {})

    @cached_property
    def data(self) -> Rows:
        """The stored rows, in the user's order."""
        stored = self._stored
        inputs = np.arange(len(stored.columns)) >= len(stored.nodes)
        arrays = stored["data"], stored["do"] > 0, stored["shift"], stored["group"]
        return Rows(*arrays, inputs, stored.columns)

    @cached_property
    def bge(self) -> BGe:
        """The score, built again from the stored rows."""
        stored, order = self._stored, self.order
        baseline = Baseline(stored["baseline"][order], stored["scale"][order], stored["loud"] > 0)
        # Format 1 has no list of refinements, and its prior has no shape.
        shaped = "prior_scale" in stored.attr("refinements", "")
        regressions = Regressions(self.data.take(order), baseline, shaped)
        return BGe(regressions, stored.prior.take(order), self.hyper)

    @cached_property
    def summary(self) -> "AcyclicSummary":
        """The summary of the sampled graphs."""
        return AcyclicSummary(self._stored, self.data.touched)

    def canonical[T: np.generic](self, draws: NDArray[T]) -> NDArray[T]:
        """Put draws of shape (draw, node) or (draw, parent, child) in canonical order."""
        return draws[:, *np.ix_(*[self.order] * (draws.ndim - 1))]

    def read_mechanisms(self, draws: Ints | slice) -> mechanisms.Mechanisms:
        """Return some of the stored draws, undoing `parameter_variables`."""

        def read(name: str) -> Floats:
            return self.canonical(self._stored[name][draws])

        (centre, scale, _), weights = self.bge.regressions.baseline, read("weight")
        intercepts = (read("intercept") + centre @ weights - centre) / scale
        coefficients = weights * scale[:, None]
        if self.hyper.paired:
            activity = read("activity")
            weights -= activity * self.bge.regressions.activity_slopes(self.hyper)
            pairs = np.stack([weights * scale[:, None], activity], axis=2)
            coefficients = pairs.reshape(len(weights), -1, len(scale))
        # Pickling may reorder other layouts, and so change the last digits on a worker.
        parts = coefficients / scale, intercepts, read("sigma") / scale
        return mechanisms.Mechanisms(*map(np.ascontiguousarray, parts))

    def total_effects(self) -> tuple[int, Iterator[Floats]]:
        """Return the number of draws, and batches of their total effects."""
        weights = self._stored["weight"]
        return len(weights), mechanisms.total_effect_batches(weights)

    def log_score(self, edges: Flags) -> float:
        """Return the log posterior weight of an adjacency matrix."""
        check_acyclic(self._stored.columns, edges)
        graphs, scores = self.canonical(edges[None]), self.bge.scores
        if (graphs & ~scores.allowed).any() or (scores.required & ~graphs).any():
            return -np.inf
        return float(graph_scores(scores, graphs)[0])

    def perturbations(self, ci_prob: float | None) -> pd.DataFrame:
        """Refuse, since a shift's amount is integrated out."""
        raise ModelError("Only using='responses' estimates the strength of each perturbation.")

    def predict(self, mask: Flags, values: Floats, shifts: Floats, seed: RandomSeed) -> Floats:
        """Draw expected levels, a new group's, and single measurements: (3, draw, row, column)."""
        bge, mask, values = self.bge, self.canonical(mask), self.canonical(values)
        centre, scale, _ = bge.regressions.baseline
        n_draws, n_nodes = self._stored["sigma"].shape
        Limit.ARRAY.check(n_draws * mask.size, "Ask for fewer conditions.", "predicted values")
        levels = np.where(mask, bge.regressions.standardize(values), 0.0)
        shifts = self.canonical(shifts) / scale
        group, noise = np.random.default_rng(seed).standard_normal((2, n_draws, 1, n_nodes))
        group *= np.sqrt(self.hyper.group_variance)
        results = np.empty((3, n_draws, *mask.shape))
        for batch in mechanisms.batches(n_draws, n_nodes * max(n_nodes, len(mask))):
            drawn = self.read_mechanisms(batch)
            sources = (0 * noise[batch], group[batch], group[batch] + noise[batch])
            for result, source in zip(results, sources, strict=True):
                result[batch] = mechanisms.propagate(bge, drawn, mask, levels, source, shifts)[0]
        results *= scale
        results += centre
        results[:, :, mask] = values[mask]
        return results[..., self.rank]

    def gains(
        self,
        designs: Sequence[Sequence[Treatment]],
        simulations: int,
        seed: np.random.SeedSequence,
        run: Runner,
    ) -> Floats:
        """Return the information gained about the graph, in nats, as (simulation, design)."""
        most = max(sum(c.replicates for c in design) for design in designs)
        Limit.REPLICATES.check(most, "Scale the candidates down.")
        moved = (
            [c._replace(targets=self.rank[c.targets], shifts=c.shifts[self.order]) for c in design]
            for design in designs
        )
        graphs = self.canonical(self._stored["edge"] > 0)
        drawn = self.read_mechanisms(np.arange(simulations) * len(graphs) // simulations)
        shared = self.bge, distinct_families(graphs), drawn
        tasks = [(*shared, chunk, seed) for chunk in batched(moved, _CANDIDATES_PER_TASK)]
        gains = np.vstack(run(mechanisms.information_gains, tasks)).T
        if gains.mean(axis=0).max() > _SATURATED * np.log(len(graphs)) > 0:
            warn(
                f"The best candidates would each single out one of the {len(graphs):,} sampled "
                "graphs, so their information is understated and their order is uncertain. "
                "Compare candidates with fewer replicates, or sample more graphs.",
                ReliabilityWarning,
            )
        return gains

    def findings(self) -> list[Finding]:
        """Return what the self-check finds, and then the edges that depend on a refinement."""
        edges, allowed = self._stored["edge_probability"], self._refit[1].refinements
        moved = self_check.refinement_findings(
            self._stored.columns, edges, self._without_refinements, allowed
        )
        return [
            *self._misfits,
            *moved,
            *([] if self.data.touched.any() else [self_check.UNTESTED_FINDING]),
        ]

    def warn(self) -> None:
        """Warn of a row that decides the fit, and of the findings that make false edges sure."""
        self._check.warn_of_row(self._labels("row_label"))
        used = [name for name in self._used if name != "prior_scale"]
        self_check.warn_of_findings(findings_table(self._misfits), used)

    def folds(self) -> list[Fold]:
        """Return each treated condition, named as in ``Raf=0`` or ``Mek shifted``."""
        (values, mask, shifts, _, _, labels), (chosen, conditions) = self.data, self._conditions
        untreated, found = ~(chosen | (shifts != 0)).any(axis=1), []
        for rows in conditions:
            names = []
            for column, label in enumerate(labels):
                levels, dose = values[rows, column], shifts[rows[0], column]
                if chosen[rows[0], column]:
                    names.append(f"{label} set" if np.ptp(levels) else f"{label}={levels[0]:g}")
                elif dose:
                    names.append(f"{label} shifted" + f" ({dose:g})" * bool(dose != 1))
            name, others = ", ".join(names), np.delete(values, rows, axis=0)
            if len(others) < 3:
                raise DataError(f"Leaving out {name} leaves under 3 rows to learn from.")
            control = (values[untreated] if untreated.any() else others).mean(axis=0)
            targeted = mask[rows[0]] | (shifts[rows[0]] != 0)
            found.append(Fold(name, values[rows].mean(axis=0), control, targeted))
        return found

    def predict_fold(self, number: int, seed: np.random.SeedSequence) -> Floats:
        """Refit without one condition; draw its observed mean, as (draw, column)."""
        data = self.data.take(self.order)
        held = np.isin(np.arange(len(data.values)), self._conditions[1][number])
        bge, sample, _ = learn(data.select(~held), *self._refit, seed.spawn(1))
        means = mechanisms.draw_means(
            bge, sample.graphs[0], data.select(held), np.random.default_rng(seed)
        )
        return means[:, self.rank]

    @cached_property
    def _conditions(self) -> tuple[Flags, list[Ints]]:
        """The cells that define conditions, and the rows of each that is not the whole table."""
        values, _, shifts, groups, inputs, _ = self.data
        chosen = self.data.chosen & [
            not given or len(np.unique(own)) <= MOST_LEVELS or np.mean(own == 0) > _OFTEN_ZERO
            for own, given in zip(values.T, inputs, strict=True)
        ]
        sets = find_sets(values, chosen, shifts, 0 * groups)
        found = (sets.rows(number) for number in range(sets.members.shape[0]))
        return chosen, sorted((rows for rows in found if len(rows) < len(values)), key=min)

    @cached_property
    def _refit(self) -> tuple[Prior, Options]:
        """The prior before any hubs, in canonical order, and the options of a short refit."""
        stored, prior, size = self._stored, self._stored.prior.take(self.order), len(self.order)
        # Format 1 does not store the sparsity, which hubs hide in the prior.
        hubs = self.hyperparameters["hub_shape"]
        usual = default_sparsity(size) if hubs else -float(prior.log_odds[0, 0])
        log_odds = np.full((size, size), -stored.attr("sparsity", usual))
        names = stored.attr("refinements", " ".join(REFINEMENTS)).split()
        options = Options(
            tuple(name for name in REFINEMENTS if name in names),
            self.hyper.group_variance if stored.attr("fixed_group_variance", 0.0) else None,
            stored.attr("method", ""),
            _REFIT_DRAWS,
            min(int(stored.attr("tune", 500.0)), _REFIT_TUNE),
            int(stored.attr("thin", 2.0)),
        )
        return prior._replace(log_odds=log_odds), options

    @property
    def _used(self) -> list[str]:
        """The refinements that the fit took up."""
        values = self.hyperparameters | {"hubs": self.hyperparameters["hub_shape"]}
        plain_values = RowHyperparameters()._asdict() | {"hubs": 0.0}
        return [name for name in REFINEMENTS if values[name] != plain_values[name]]

    @cached_property
    def _without_refinements(self) -> dict[tuple[str, ...], Floats]:
        """The edge probabilities without each refinement in use, and without any."""
        (prior, options), data, found = self._refit, self.data.take(self.order), {}
        # One refinement may stand in for another.
        dropped = [*((name,) for name in self._used), *[options.refinements] * bool(self._used)]
        for names in dict.fromkeys(dropped):
            kept = tuple(name for name in options.refinements if name not in names)
            seeds = [np.random.SeedSequence(0)]
            sample = learn(data, prior, options._replace(refinements=kept), seeds)[1]
            found[names] = sample.marginals.edge_probability[np.ix_(self.rank, self.rank)]
        return found

    @cached_property
    def _check(self) -> self_check.SelfCheck:
        graph = self._stored["edge"][self.summary.best] > 0
        return self_check.SelfCheck(self.data, graph, self.hyper, self._stored["loud"] > 0)

    @property
    def _misfits(self) -> list[Finding]:
        found = self._check.findings(self._labels("row_label"), self._labels("group_label"))
        return [*protocol.disagreement(self._stored), *found]

    def _labels(self, name: str) -> Sequence[Hashable]:
        """Return the labels of the rows or the groups, which are not stored if they only count."""
        return self._stored[name].tolist() if name in self._stored else range(len(self.data.values))


class AcyclicSummary:
    """The `Summary` of acyclic graphs. ``touched`` marks the cells that were set or shifted."""

    headline = "{shown} pairs are probably joined; the direction of {undecided} is undecided."

    def __init__(self, stored: Stored, touched: Flags) -> None:
        self._stored, self._edges = stored, stored["edge_probability"]
        self._targets = np.unique(touched[touched.any(axis=1)], axis=0)
        self.adjacent = self._edges + self._edges.T
        self.best = int(np.argmax(stored["lp"] > stored["lp"].max() - 1e-6))
        self.caveats = [] if touched.any() else [self_check.UNTESTED]

    @cached_property
    def reversible(self) -> Floats:
        """The share of the graphs with a pair in which no data could direct it."""
        graphs, prior = self._stored["edge"], self._stored.prior
        graphs = graphs[:: max(1, len(graphs) // _JUDGED_GRAPHS)] > 0
        fixed = _product(self._targets.T, ~self._targets) | ~prior.allowed | prior.required
        loose = sum(reversible_edges(graph, fixed | fixed.T).astype(int) for graph in graphs)
        return loose / np.maximum((graphs | graphs.mT).sum(axis=0), 1)

    @cached_property
    def undecided(self) -> Flags:
        """The pairs whose direction is open."""
        split = np.maximum(self._edges, self._edges.T) < protocol.DECIDED * self.adjacent
        return split | (self.reversible > 0.5)

    def shown(self, threshold: float) -> Pairs:
        """Return the edges of the summary graph, turned where they would close a cycle."""
        graph, pairs = nx.empty_graph(len(self._edges), nx.DiGraph), []
        for i, j in self._joined(threshold):
            pairs.append((j, i) if nx.has_path(graph, j, i) else (i, j))
            graph.add_edge(*pairs[-1])
        return pairs

    def open_pairs(self, threshold: float) -> tuple[Pairs, Mapping[str, Array]]:
        """Return the undecided pairs that are joined with a probability above ``threshold``."""
        pairs = [pair for pair in self._joined(threshold) if self.undecided[pair]]
        return pairs, {"reversible": np.array([self.reversible[pair] for pair in pairs])}

    def _joined(self, threshold: float) -> Pairs:
        """Return the pairs above ``threshold`` in their likelier direction, likeliest first."""
        edges, rank, best = self._edges, self._stored["rank"], self._stored["edge"][self.best]
        # Equivalent directions tie but for rounding; the best graph settles those consistently.
        lead = np.where(np.abs(edges - edges.T) > 1e-7, edges - edges.T, 0.0)
        lead += 1e-8 * (best - best.T) + 1e-9 * np.sign(rank - rank[:, None])
        pairs = np.argwhere((lead > 0) & (self.adjacent > threshold)).tolist()
        pairs.sort(key=lambda ij: (-round(edges[*ij], 6), rank[ij[0]], rank[ij[1]]))
        return [(i, j) for i, j in pairs]


def reversible_edges(graph: Flags, fixed: Flags) -> Flags:
    """Return the undirected part of the graph's essential graph, as a symmetric matrix.

    ``fixed`` marks the pairs whose direction is known: by a constraint, or because some condition
    targets one of the two and not the other. Colliders are fixed as well, and Meek's four rules
    then find every direction that follows. All three arrays are (parent, child).
    """
    joined = graph | graph.T
    apart = ~joined & ~np.eye(len(graph), dtype=bool)
    directed = graph & (fixed | _product(apart, graph))
    while True:
        loose = joined & ~directed & ~directed.T
        forced = graph & loose & (_product(directed.T, apart) | _product(directed, directed))
        for tail, head in np.argwhere(graph & loose & ~forced):
            others = np.flatnonzero(loose[tail] & directed[:, head])
            two_ways = apart[others][:, others].any()
            starts = loose[tail] & apart[head]
            detour = (directed[starts].any(axis=0) & directed[:, head] & joined[tail]).any()
            forced[tail, head] = two_ways or detour
        if not forced.any():
            return loose
        directed |= forced


def _product(left: Flags, right: Flags) -> Flags:
    return left.astype(np.float32) @ right.astype(np.float32) > 0  # BLAS takes no booleans


def _read_rows(experiment: Experiment) -> Rows:
    """Return an experiment as dense arrays, refusing data that no regression can fit."""
    table, nodes, size = experiment.table, experiment.nodes, len(experiment.nodes)
    values = experiment.block(slice(0, len(table)))
    readings, free = values[:, :size], ~experiment.mask[:, :size]
    experiment.check_inputs_vary(values[:, size:])
    measured = free.sum(axis=0) >= 2
    judged = np.ma.masked_array(readings, ~free & measured)
    flat = compress(nodes, judged.min(axis=0) == judged.max(axis=0))
    refuse_constant(flat, " never vary unless they are set")
    # Columns that the experimenter chose throughout may well be collinear.
    if len(values) > size and measured.any():
        found = find_exact_dependence(readings[:, measured])
        refuse_collinear(found, list(compress(nodes, measured)))
    if not measured.all():
        warn(
            f"The data say nothing about the parents of {join_labels(compress(nodes, ~measured))}, "
            "which are free in fewer than two rows. Edges into them keep their prior; tiers= can "
            "rule those out.",
            IdentifiabilityWarning,
        )
    warn_of_constant_cells(readings, ~free, table.index, nodes)
    moved, (codes, levels) = experiment.shifts, experiment.groups
    shifts = np.zeros(values.shape)
    shifts[moved.rows, moved.columns] = moved.levels
    if moved.reagents:  # each reagent against a node shifts it by an amount of its own
        reagents = pd.Series(np.unique(moved.reagents, return_inverse=True)[1][moved.rows])
        shifts[moved.rows, moved.columns] = reagents.groupby(moved.columns).rank("dense")
    inputs = np.arange(values.shape[1]) >= size
    return Rows(values, experiment.mask, shifts, codes - (not levels), inputs, experiment.columns)


def parameter_variables(bge: BGe, drawn: mechanisms.Mechanisms, chains: int) -> Variables:
    """Return mechanisms in the user's units, as the variables of a posterior."""
    (centre, scale, _), found = bge.regressions.baseline, {}
    weights = drawn.coefficients[:, :: 1 << bge.hyper.paired] * (scale / scale[:, None])
    if bge.hyper.paired:
        found["activity"] = drawn.coefficients[:, 1::2] * scale
        weights += found["activity"] * bge.regressions.activity_slopes(bge.hyper)
    found["weight"] = weights
    found["intercept"] = centre + scale * drawn.intercepts - centre @ weights
    found["sigma"] = scale * drawn.sigma
    dims = {2: (*DRAW, "node"), 3: (*DRAW, *PAIR)}
    return {k: (dims[v.ndim], v.reshape(chains, -1, *v.shape[1:])) for k, v in found.items()}
