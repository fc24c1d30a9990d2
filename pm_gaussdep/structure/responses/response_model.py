"""`ResponseModel`: graphs with cycles, learned from mean responses, as a `GraphModel`.

A result stores sufficient statistics, and no rows. Arguments and answers are in the user's units,
over the nodes and then the inputs. Inside, nodes are in standard units, and inputs keep their own.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import batched, compress
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import stdtr

from pm_gaussdep._shared.errors import DataError, DataWarning, ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels, label_index
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.parallel import progress, spawn_seeds
from pm_gaussdep._shared.types import Array, Flags, Floats, RandomSeed
from pm_gaussdep.network.checks.findings import Finding
from pm_gaussdep.network.experiment import Experiment
from pm_gaussdep.structure import protocol, storage
from pm_gaussdep.structure.prior import Prior
from pm_gaussdep.structure.protocol import Fold, Options, Pairs, Runner, Treatment
from pm_gaussdep.structure.responses import forecast, pilot
from pm_gaussdep.structure.responses.equations import (
    Estimates,
    ResponseHyperparameters,
    build_density,
)
from pm_gaussdep.structure.responses.gibbs import MAX_SOURCES, Run, run_chain, split_draws
from pm_gaussdep.structure.responses.screen import Description, Screen, read_screen
from pm_gaussdep.structure.storage import DRAW, PAIR, SQUARE, Fit, Marginals, Stored, Variables

#: Each task inverts the simulated graphs again, so tasks are large.
_CANDIDATES_PER_TASK = 50
#: A target that is not nominal is listed if it has this probability.
_LISTED = 0.1
#: The chance that a fit to data from the model reports any response as off its equation.
_FALSE_ALARM = 0.005
_JUDGED_DRAWS = 10
#: With fewer rows than this beyond one for each perturbation, the noise is hardly measured.
_FEWEST_REPLICATES = 3
#: A treatment's own effect is reported from this share of the variance of a typical mean.
_NOTABLE = 0.5
_COUNTS_REMEDY = (
    "Divide each row by its total, scale it and take np.log1p, as scanpy's normalize_total and "
    "log1p do; or take np.log1p alone, and give the log of each row's total as one of inputs=."
)
_FINDINGS = {
    "raw counts": "{node!r} holds counts, whose noise grows with their mean. " + _COUNTS_REMEDY,
    "off target": "Under {other!r}, {node!r} lies {size:+.1f} standard errors from what any "
    "sampled graph implies. If reagents may have other targets, use off_target=True. Otherwise a "
    "constraint may rule out a true edge, or the response is not linear.",
    "dense": "{node!r} has as many parents as the sampler allows, so some are missing. Raise "
    "sparsity, or use fewer nodes.",
    "few replicates": "Hardly any row repeats another, so the noise is judged only by what the "
    "graph leaves over, and weak edges may be missed. Add control rows.",
    "misfit": "The responses may not be linear: a weight varies by {size:.0%} of itself between "
    "perturbations. Probabilities and predictions allow for that. If the readings are intensities "
    "or expression levels, their square roots or logs may fit better.",
    "treatment variance": "Treatments differ from the graph's predictions by {size:.2g} times the "
    "variance that their replicates imply. Probabilities allow for that. If they were run in "
    "batches, give those as groups=.",
    "weak perturbation": "{other!r} did not clearly move its target {node!r}, so it says little "
    "about that node's edges. Use a stronger reagent or more replicates.",
}
#: Another explanation of a response leaves an edge undecided if it has this probability.
_RIVAL = 0.1
#: Against a likely detour, the priors alone can make an edge quite probable, but not this much.
_SETTLED = 0.99


class ResponseModel:
    """The response model behind a stored result."""

    refinements: ClassVar[tuple[str, ...]] = pilot.REFINEMENTS
    feedback: ClassVar[bool] = True
    needs_controls: ClassVar[bool] = True

    def __init__(self, stored: Stored) -> None:
        self.stored, self.prior, scale = stored, stored.prior, stored["scale"]
        self.conditions = stored["condition"].tolist() if "condition" in stored else []
        self.screen = Screen(
            stored["design_products"],
            stored["term_sums"] / scale,
            stored["scatter"] / np.outer(scale, scale),
            stored["centre"],
            scale,
            stored["treatment_condition"],
            stored["targets"] if self.conditions else np.zeros((0, len(scale)), np.int8),
            len(stored.inputs),
        )
        self.hyperparameters = stored.attrs(ResponseHyperparameters()._asdict())
        self.estimates = Estimates(
            ResponseHyperparameters(**self.hyperparameters),
            stored["noise_covariance"] / np.outer(scale, scale),
            stored["exposure"] / scale**2,
        )
        self._units = np.append(scale, np.ones(len(stored.inputs)))
        self._centre = np.append(self.screen.centre, np.zeros(len(stored.inputs)))
        self._baseline = (stored["baseline"] - self.screen.centre) / scale

    @staticmethod
    def choose_method(nodes: int, inputs: int, options: Options) -> str:
        """Refuse what is too large. The method is always MCMC."""
        if options.method == "exact":
            raise ModelError("using='responses' has no exact method. Leave method= out.")
        if nodes < 2:
            raise DataError("using='responses' needs at least two nodes beside the inputs.")
        remedy = "Choose the targeted genes, and those of most interest, with nodes=."
        Limit.SCREEN_NODES.check(nodes, remedy)
        Limit.SCREEN_NODES.check(inputs, "Give guides with known targets as shifts.")
        kept = options.chains * options.draws * nodes
        remedy = "Keep fewer draws, and raise thin to run the chains as long."
        Limit.SCREEN_DRAWS.check(kept, remedy, "chains × draws × nodes")
        return "mcmc"

    @staticmethod
    def fit(experiment: Experiment, prior: Prior, options: Options) -> Fit:
        """Choose the hyperparameters in a pilot run, and then run the chains."""
        screen, names = read_screen(experiment)
        # A hub's edges would be cheaper than the stray pushes that they must be weighed against.
        wanted = set(options.refinements) - ({"hubs"} if options.off_target else set())
        given = ResponseHyperparameters(off_target=float(options.off_target))
        if len(screen.groups) and options.group_variance is None:
            wanted.add("group_variance")
        elif len(screen.groups):
            given = given._replace(group_variance=options.group_variance or 0.0)
        pilot_seed, baseline_seed, *seeds = spawn_seeds(options.random_seed, 2 + options.chains)
        with progress(pilot.ROUNDS, "Fitting hyperparameters", options.progressbar) as advance:
            rng = np.random.default_rng(pilot_seed)
            estimates = pilot.run_pilot(screen, prior, given, wanted, rng, advance)
        density = build_density(screen, prior, estimates)
        level, shares, variance = estimates.nuisance(screen).baseline()
        tasks = [(density, shares, options.tune, options.draws, options.thin, s) for s in seeds]
        runs = options.run_chains(run_chain, tasks)

        weights, pushes = split_draws(sparse.vstack([run.draws for run in runs], "csr"), screen)
        sums, fits = np.array([run.sums for run in runs]), np.array([run.fits for run in runs])
        errors = np.random.default_rng(baseline_seed).standard_normal(sums.shape)
        baseline = level - sums + errors @ np.linalg.cholesky(variance * estimates.noise).T
        groups = _variables(screen, names, estimates, weights, pushes, baseline)
        # ArviZ would take the plain name for pointwise values.
        groups["sample_stats"] = {"total_log_likelihood": (DRAW, fits)}
        attrs = {"method": "mcmc", **estimates.hyper._asdict()}
        coords = {"condition": names.conditions, "treatment": names.treatments}
        order = np.arange(len(experiment.columns))
        return Fit(order, prior, _marginals(screen, runs, weights), groups, attrs, coords)

    @cached_property
    def summary(self) -> "CyclicSummary":
        """The summary of the sampled graphs."""
        return CyclicSummary(self)

    @cached_property
    def weights(self) -> sparse.csr_array:
        """The flattened weights of each draw, in standard units."""
        return storage.rescale(self.stored.weights, self._units[:, None] / self._units)

    @cached_property
    def pushes(self) -> sparse.csr_array:
        """The flattened (condition, node) pushes of each draw, in the user's units."""
        if not self.conditions:
            return sparse.csr_array((self.weights.shape[0], 0))
        return self.stored.unpack("push", self.screen.targets.size)

    @cached_property
    def push_probability(self) -> Floats:
        """The probability that a condition pushes a node."""
        counts = (self.pushes != 0).sum(axis=0)
        return counts.reshape(self.screen.targets.shape) / len(self._baseline)

    @cached_property
    def effective(self) -> Flags:
        """The nominal targets, as (condition, node), that surely moved."""
        signs = self.pushes.sign().sum(axis=0).reshape(self.screen.targets.shape)
        return (np.abs(signs) > 0.95 * len(self._baseline)) & (self.screen.targets > 0)

    def total_effects(self) -> tuple[int, Iterator[Floats]]:
        """Return how many draws are used, and batches of their total effects."""
        units = self._units
        batches = (
            b * (units / units[:, None]) for b in forecast.total_effects(self.weights, len(units))
        )
        return len(forecast.thinned(len(self._baseline), len(units))), batches

    def log_score(self, edges: Flags) -> float:
        """Refuse, since the weights of a loop cannot be integrated out."""
        raise ModelError(
            "With using='responses' a graph has no closed-form score. Compare graphs by "
            "edge_probability, or by how often they occur in graphs()."
        )

    def perturbations(self, ci_prob: float | None) -> pd.DataFrame:
        """Return each perturbation's push on its nominal and its likely targets."""
        screen, width, columns = self.screen, len(self._units), self.stored.columns
        size, names = len(screen.scale), [*self.conditions, *columns[len(screen.scale) :]]
        cells = (np.arange(size, width)[:, None] * width + np.arange(size)).ravel()
        of_inputs = storage.rescale(self.weights[:, cells], np.tile(screen.scale, screen.n_inputs))
        edges = self.stored["edge_probability"][size:, :size]
        chance = np.vstack([self.push_probability, edges])
        nominal = np.vstack([screen.targets > 0, self.prior.required[size:, :size]])
        listed = nominal | (chance >= _LISTED)
        listed[np.arange(len(chance)), chance.argmax(axis=1)] = True
        rows, nodes = np.nonzero(listed)
        order = np.lexsort([-chance[rows, nodes], ~nominal[rows, nodes], rows])
        rows, nodes = rows[order], nodes[order]
        index = pd.MultiIndex.from_arrays(
            [label_index(names, "perturbation")[rows], label_index(columns, "target")[nodes]]
        )
        draws = sparse.hstack([self.pushes, of_inputs], "csr")
        table = storage.summarize_cells(draws, rows * size + nodes, index, ci_prob)
        table.insert(0, "probability", chance[rows, nodes])
        table.insert(0, "nominal", nominal[rows, nodes])
        return table

    def findings(self) -> list[Finding]:
        """Return the model's checks of its own assumptions, worst first."""
        screen, columns, hyper, found = self.screen, self.stored.columns, self.estimates.hyper, []

        def add(
            kind: str, node: Hashable = None, other: str | None = None, size: float = np.nan
        ) -> None:
            text = _FINDINGS[kind].format(node=node, other=other, size=size)
            found.append(Finding(kind, node, other, size, np.nan, text))

        for node in compress(columns, self.stored["holds_counts"]):
            add("raw counts", node)
        found += sorted(self._gaps(), key=lambda finding: finding.p_value)
        parents = np.bincount(self.weights.indices % len(columns)) / len(self._baseline)
        for child in np.flatnonzero(parents > MAX_SOURCES - 2).tolist():
            add("dense", columns[child], size=parents[child])
        if (spare := screen.counts.sum() - len(self.estimates.exposure) - 1) < _FEWEST_REPLICATES:
            add("few replicates", size=max(spare, 0))
        if hyper.misfit:
            add("misfit", size=hyper.misfit)
        if (share := hyper.treatment_variance * np.median(screen.counts)) > _NOTABLE:
            add("treatment variance", size=1 + share)
        for condition, target in np.argwhere((screen.targets > 0) & ~self.effective):
            add("weak perturbation", columns[target], self.conditions[condition])
        return found

    def _gaps(self) -> Iterator[Finding]:
        """Yield the responses that the sampled graphs cannot explain."""
        screen, estimates, weights = self.screen, self.estimates, self.weights
        size, width = len(screen.scale), len(self._units)
        responses, design = estimates.nuisance(screen).responses()
        gaps, errors = np.zeros((2, *responses.shape))
        for draw in np.arange(_JUDGED_DRAWS) * weights.shape[0] // _JUDGED_DRAWS:
            matrix = weights[[draw]].toarray().reshape(width, width)[:, :size]
            own = np.vstack(
                [self.pushes[[draw]].toarray().reshape(-1, size) / screen.scale, matrix[size:]]
            )
            means = np.linalg.solve(np.eye(size) - matrix[:size].T, own.T).T
            gap, error = pilot.equation_gaps(
                responses - means, design, matrix[:size], estimates.noise
            )
            gaps, errors = gaps + gap / _JUDGED_DRAWS, errors + error / _JUDGED_DRAWS
        scores = gaps / np.sqrt(errors + estimates.hyper.misfit**2 * estimates.exposure)
        chances = 2 * scores.size * stdtr(screen.counts.sum() - 1, -np.abs(scores))
        names = [*self.conditions, *self.stored.inputs]
        for row, column in np.argwhere(chances < _FALSE_ALARM):
            node, name, score = self.stored.nodes[column], names[row], scores[row, column]
            text = _FINDINGS["off target"].format(node=node, other=name, size=score)
            yield Finding("off target", node, name, score, chances[row, column], text)

    def warn(self) -> None:
        """Warn if the chains disagree, and of findings that the probabilities do not allow for."""
        for unmixed in protocol.disagreement(self.stored):
            warn(unmixed.remedy, ReliabilityWarning)
        found = self.findings()
        if counts := [finding.node for finding in found if finding.kind == "raw counts"]:
            warn(
                f"{join_labels(counts, 3)} hold raw counts, whose noise grows with their mean and "
                f"with sequencing depth. {_COUNTS_REMEDY}",
                DataWarning,
            )
        if grave := [finding for finding in found if finding.kind in ("off target", "dense")]:
            nodes = join_labels(dict.fromkeys(finding.node for finding in grave), 5)
            warn(
                f"The edges into {nodes} cannot be trusted. {grave[0].remedy} result.check() "
                "lists every finding.",
                ReliabilityWarning,
            )

    def predict(self, mask: Flags, values: Floats, shifts: Floats, seed: RandomSeed) -> Floats:
        """Draw expected levels, a new experiment's, and single measurements."""
        draws = len(forecast.thinned(len(self._baseline), len(self._units)))
        Limit.ARRAY.check(draws * mask.size, "Ask for fewer conditions.", "predicted values")
        levels, pushes = (values - self._centre) / self._units, shifts / self._units
        results = self._forecaster.predict(mask, levels, pushes, np.random.default_rng(seed))
        results *= self._units
        results += self._centre
        results[:, :, mask] = values[mask]
        return results

    def gains(
        self,
        designs: Sequence[Sequence[Treatment]],
        simulations: int,
        seed: np.random.SeedSequence,
        run: Runner,
    ) -> Floats:
        """Return the information gained about parent sets, in nats, as (simulation, design)."""
        arms = ([arm for entry in design for arm in self._arms(entry)] for design in designs)
        tasks = [(chunk, simulations, seed) for chunk in batched(arms, _CANDIDATES_PER_TASK)]
        return np.vstack(run(self._forecaster.gains, tasks)).T

    @property
    def _forecaster(self) -> forecast.Forecaster:
        variance = self.estimates.nuisance(self.screen).baseline()[2]
        seen = forecast.find_seen_misfits(self.screen, self.estimates)
        return forecast.Forecaster(self.weights, self._baseline, self.estimates, variance, seen)

    def _arms(self, entry: Treatment) -> Iterator[forecast.Arm]:
        """Yield one arm for each distinct row of set values."""
        held = np.isin(np.arange(len(self._units)), entry.targets)
        for row, count in zip(*np.unique(entry.values, axis=0, return_counts=True), strict=True):
            values = self._centre.copy()
            values[entry.targets] = row
            replicates = count * entry.replicates // len(entry.values)
            yield forecast.Arm(
                held, (values - self._centre) / self._units, entry.shifts / self._units, replicates
            )

    def folds(self) -> list[Fold]:
        """Return the treatments that can be left out: all but the first control."""
        screen, names = self.screen, self.stored["treatment"].tolist()
        means = forecast.treatment_means(screen) * self._units + self._centre
        targeted = np.vstack([screen.targets > 0, np.zeros(len(screen.scale), bool)])
        targeted = np.pad(targeted, [(0, 0), (0, screen.n_inputs)], constant_values=True)
        return [
            Fold(names[k], means[k], means[self._reference], targeted[screen.condition[k]])
            for k in range(len(names))
            if k != self._reference
        ]

    def predict_fold(self, number: int, seed: np.random.SeedSequence) -> Floats:
        """Refit without one treatment; draw its observed mean, as (draw, column)."""
        treatment = number + (number >= self._reference)
        draws = forecast.predict_left_out(self.screen, self.prior, self.estimates, treatment, seed)
        return draws * self._units + self._centre

    @cached_property
    def _reference(self) -> int:
        """The treatment that has no condition and, of those, no dose or else the most rows."""
        names = self.stored["treatment"]
        untreated = self.screen.condition < 0
        return int(np.lexsort([self.screen.counts, names == "control", untreated])[-1])


class CyclicSummary:
    """The `Summary` of graphs in which both edges of a pair may be there."""

    headline = "{shown} edges are likely; {undecided} are undecided."

    def __init__(self, model: ResponseModel) -> None:
        self._model, self._paths = model, model.stored["ancestor_probability"]
        self.edges = edges = model.stored["edge_probability"]
        present, width = model.weights != 0, len(edges)
        turned = present[:, np.arange(width**2).reshape(width, width).T.ravel()]
        both = (present * turned).sum(axis=0).reshape(width, width) / present.shape[0]
        self.adjacent = np.clip(edges + edges.T - both, np.maximum(edges, edges.T), 1)
        self.best = int(np.argmax(present @ (edges.ravel() - 0.5)))
        self.caveats = list[str]()

    @cached_property
    def _tested(self) -> Flags:
        """Whether some perturbation shows the row's node acting alone on the column's."""
        model, width = self._model, len(self.edges)
        size = len(model.screen.scale)
        moved = np.vstack([model.effective, self.edges[size:, :size] > protocol.DECIDED])
        touched = np.vstack([model.screen.targets > 0, self.edges[size:, :size] > _RIVAL])
        # Nodes that are only ever pushed together, in one ratio, cannot be told apart.
        pushes = moved * np.random.default_rng(0).uniform(1, 2, moved.shape)
        alone = np.diag(np.linalg.pinv(pushes) @ pushes) > 1 - 1e-6
        tested = np.ones((width, width), dtype=bool)
        tested[:size, :size] = alone[:, None] & (moved.T @ (1.0 - touched) > 0)
        return tested

    @cached_property
    def _stray(self) -> Floats:
        """The probability that a reagent against the row's node pushes the column's directly."""
        model, stray = self._model, np.zeros(self.edges.shape)
        nominal, size = model.screen.targets > 0, len(model.screen.scale)
        for node in np.flatnonzero(model.effective.any(axis=0) * model.estimates.hyper.off_target):
            # One reagent that surely does not push the other node settles the matter.
            own = model.effective[:, node]
            least = np.where(nominal[own], np.inf, model.push_probability[own]).min(axis=0)
            stray[node, :size] = np.where(np.isfinite(least), least, 0.0)
        return stray

    @cached_property
    def reversible(self) -> Floats:
        """1 where only a new kind of experiment can decide the edge, and 0 elsewhere."""
        # Roughly, the probability that the row acts on the column through an untested parent.
        detours = self._paths @ (self.edges * ~self._tested)
        rivals = (self._stray > _RIVAL) | ((detours > _RIVAL) & (self.edges < _SETTLED))
        return ((~self._tested | rivals) & ~self._model.prior.required).astype(np.float64)

    @cached_property
    def undecided(self) -> Flags:
        """The edges that the design cannot decide, or whose direction is open."""
        split = np.maximum(self.edges, self.edges.T) < protocol.DECIDED * self.adjacent
        return (split | (self.reversible > 0)) & self._model.prior.allowed

    def shown(self, threshold: float) -> Pairs:
        """Return the edges above ``threshold``, and the likelier edge of other pairs above it."""
        edges = self.edges
        likelier = (edges > edges.T) | np.triu(edges == edges.T, 1)
        chosen = np.argwhere((edges > threshold) | (likelier & (self.adjacent > threshold)))
        return [(i, j) for i, j in chosen[np.argsort(-edges[*chosen.T], kind="stable")].tolist()]

    def open_pairs(self, threshold: float) -> tuple[Pairs, Mapping[str, Array]]:
        """Return the undecided edges that, with their rivals, are above ``threshold``."""
        stray = self._stray * self._model.prior.allowed
        pairs = [*self.shown(threshold), *map(tuple, np.argwhere(self.edges + stray > threshold))]
        pairs = [pair for pair in dict.fromkeys(pairs) if self.undecided[pair]]
        reversible = np.array([self.reversible[pair] for pair in pairs])
        return pairs, {"reversible": reversible, "reason": [self._reason(*pair) for pair in pairs]}

    def _reason(self, parent: int, child: int) -> str:
        """Say why an edge is undecided."""
        labels = self._model.stored.columns
        if not self._tested[parent, child]:
            return f"needs a perturbation of {labels[parent]}"
        if self._stray[parent, child] > _RIVAL:
            return f"needs a second reagent against {labels[parent]}"
        if self.reversible[parent, child]:
            through = self._paths[parent] * self.edges[:, child] * ~self._tested[:, child]
            return f"needs a perturbation of {labels[through.argmax()]}, which may lie between"
        return "needs more replicates"


def _marginals(screen: Screen, runs: Sequence[Run], weights: sparse.csr_array) -> Marginals:
    """Pool the chains' probabilities of sources, and count the paths in their draws."""
    size, width = len(screen.scale), len(screen.scale) + screen.n_inputs
    sources = np.append(np.arange(size), np.arange(size, width) + len(screen.targets))
    halves = np.concatenate([run.chances[..., sources] for run in runs]).mT
    paths = np.zeros((width, width))
    for batch in forecast.total_effects(weights, width):
        paths += (batch != 0).sum(axis=0)
    fits = np.array([run.fits for run in runs])
    traces = [fits, np.diff(weights.indptr).reshape(fits.shape).astype(float)]
    halves = np.pad(halves, [(0, 0), (0, 0), (0, screen.n_inputs)])
    return protocol.pool_chains(halves, paths / len(forecast.thinned(fits.size, width)), traces)


def _variables(
    screen: Screen,
    names: Description,
    estimates: Estimates,
    weights: sparse.csr_array,
    pushes: sparse.csr_array,
    baseline: Floats,
) -> dict[str, Variables]:
    """Put draws and statistics in the user's units. ``baseline`` is (chain, draw, node)."""
    scale, chains, count = screen.scale, len(baseline), len(screen.targets)
    units, square = np.append(scale, np.ones(screen.n_inputs)), np.outer(scale, scale)
    weights = storage.rescale(weights, units / units[:, None])
    drawn = storage.pack("weight", weights, chains, dict.fromkeys(PAIR, len(units)))
    drawn["baseline"] = (*DRAW, "measured"), screen.centre + scale * baseline
    constants: Variables = {
        "centre": ("measured", screen.centre),
        "scale": ("measured", scale),
        "holds_counts": ("measured", names.holds_counts.astype(np.int8)),
        "noise_covariance": (SQUARE, estimates.noise * square),
        "exposure": (("perturbation", "measured"), estimates.exposure * scale**2),
        "treatment_condition": ("treatment", screen.condition),
        "design_products": (("term", "term_aux"), screen.gram),
    }
    if count:
        pushes = storage.rescale(pushes, np.tile(scale, count))
        drawn |= storage.pack("push", pushes, chains, {"condition": count, "measured": len(scale)})
        constants["targets"] = ("condition", "measured"), screen.targets
    observed: Variables = {
        "term_sums": (("term", "measured"), screen.cross * scale),
        "scatter": (SQUARE, screen.scatter * square),
    }
    return {"posterior": drawn, "observed_data": observed, "constant_data": constants}
