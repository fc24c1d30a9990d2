"""`ResponseModel`: graphs with cycles, learned from mean responses, as a `GraphModel`.

A result stores sufficient statistics, and no rows. Arguments and answers are in the user's units,
over the nodes and then the inputs. Inside, nodes are in standard units, and inputs keep their own.
"""

from collections.abc import Hashable, Iterator
from functools import cached_property
from itertools import compress
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import stdtr

from pm_gaussdep._shared.labels import label_index
from pm_gaussdep._shared.parallel import progress, spawn_seeds
from pm_gaussdep._shared.types import Flags, Floats
from pm_gaussdep.network.checks.findings import Finding
from pm_gaussdep.network.experiment import Experiment
from pm_gaussdep.structure import forecast, protocol, storage
from pm_gaussdep.structure.forecast import CyclicModel, Forecaster, SeenMisfits
from pm_gaussdep.structure.prior import Prior
from pm_gaussdep.structure.protocol import Fold, Options, Pairs, Summary
from pm_gaussdep.structure.responses import pilot
from pm_gaussdep.structure.responses.equations import (
    Estimates,
    ResponseHyperparameters,
    build_density,
)
from pm_gaussdep.structure.responses.gibbs import MAX_SOURCES, run_chain, sweep_length
from pm_gaussdep.structure.responses.screen import Description, Screen, read_screen
from pm_gaussdep.structure.storage import DRAW, PAIR, SQUARE, Fit, Stored, Variables

#: A refit keeps so many draws, after a warm-up of at least so many sweeps and passes.
_DRAWS, _SWEEPS, _PASSES = 200, 60, 16
#: A target that is not nominal is listed if it has this probability.
_LISTED = 0.1
#: The chance that a fit to data from the model reports any response as off its equation.
_FALSE_ALARM = 0.005
_JUDGED_DRAWS = 10
#: With fewer rows than this beyond one for each perturbation, the noise is hardly measured.
_FEWEST_REPLICATES = 3
#: A treatment's own effect is reported from this share of the variance of a typical mean.
_NOTABLE = 0.5
_FINDINGS = {
    "raw counts": "{node!r} holds whole numbers. If they are counts, pass "
    "readings=gd.Readings(counts=True, depth=...), and if not, readings=gd.Readings().",
    "off target": "Under {other!r}, {node!r} lies {size:+.1f} standard errors from what any "
    "sampled graph implies. If reagents may have other targets, use off_target=True. Otherwise a "
    "constraint may rule out a true edge, or the response is not linear.",
    "dense": "{node!r} has as many parents as the sampler allows, so some are missing. Raise "
    "sparsity, or use fewer nodes.",
    "few replicates": "Hardly any row repeats another, so the noise is judged only by what the "
    "graph leaves over, and weak edges may be missed. Add control rows.",
    "misfit": "The responses may not be linear: a weight varies by {size:.0%} of itself between "
    "perturbations. Probabilities and predictions allow for that.",
    "treatment variance": "Treatments differ from the graph's predictions by {size:.2g} times the "
    "variance that their replicates imply. Probabilities allow for that. If they were run in "
    "batches, give those as groups=.",
    "weak perturbation": "{other!r} did not clearly move its target {node!r}, so it says little "
    "about that node's edges. Use a stronger reagent or more replicates, and put controls in "
    "each of its groups.",
}
#: Another explanation of a response leaves an edge undecided if it has this probability.
_RIVAL = 0.1
#: Against a likely detour, the priors alone can make an edge quite probable, but not this much.
_SETTLED = 0.99


class ResponseModel(CyclicModel):
    """The response model behind a stored result."""

    refinements: ClassVar[tuple[str, ...]] = pilot.REFINEMENTS
    effort: ClassVar[tuple[int, int]] = 250, 1

    def __init__(self, stored: Stored) -> None:
        super().__init__(stored)
        self.prior, scale = stored.prior, stored["scale"]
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
        hyper = ResponseHyperparameters(**self.hyperparameters)
        self.hyperparameters["power"] = self.power.exponent
        self.estimates = Estimates(hyper, self.covariance, stored["exposure"] / scale**2)

    @staticmethod
    def fit(experiment: Experiment, prior: Prior, options: Options) -> Fit:
        """Choose the hyperparameters in a pilot run, and then run the chains."""
        screen, names = read_screen(experiment, options.readout)
        # A hub's edges would be cheaper than the stray pushes that they must be weighed against.
        wanted = set(options.refinements) - ({"hubs"} if options.off_target else set())
        given = ResponseHyperparameters(off_target=float(options.off_target))
        if len(screen.groups) and options.group_variance is None:
            wanted.add("group_variance")
            given = given._replace(free_groups=1.0)
        elif len(screen.groups):
            given = given._replace(group_variance=options.group_variance or 0.0)
        pilot_seed, baseline_seed, seed = spawn_seeds(options.random_seed, 3)
        with progress(pilot.ROUNDS, "Fitting hyperparameters", options.progressbar) as advance:
            rng = np.random.default_rng(pilot_seed)
            estimates = pilot.run_pilot(screen, prior, given, wanted, rng, advance)
        density = build_density(screen, prior, estimates)
        level, shares, variance = estimates.nuisance(screen).baseline()
        arguments = density, shares, len(screen.targets)
        (weights, pushes, fits, sums), error = protocol.sample_on(
            run_chain, arguments, options, seed
        )
        fits, sums = fits.reshape(options.chains, -1), sums.reshape(options.chains, -1, len(level))
        errors = np.random.default_rng(baseline_seed).standard_normal(sums.shape)
        baseline = level - sums + errors @ np.linalg.cholesky(variance * estimates.noise).T
        groups = _variables(screen, names, estimates, weights, pushes, baseline)
        # ArviZ would take the plain name for pointwise values.
        groups["sample_stats"] = {"total_log_likelihood": (DRAW, fits)}
        attrs = estimates.hyper._asdict() | {"power": names.power.exponent}
        coords = {"condition": names.conditions, "treatment": names.treatments}
        marginals = protocol.pool_draws(
            weights, forecast.path_shares(weights, len(error)), error, fits
        )
        return Fit(np.arange(len(error)), prior, marginals, groups, attrs, coords)

    @cached_property
    def summary(self) -> "ResponseSummary":
        """The summary of the sampled graphs."""
        return ResponseSummary(self)

    @cached_property
    def pushes(self) -> sparse.csr_array:
        """The flattened (condition, node) pushes of each draw, in the user's units."""
        return self.stored.unpack("push", self.screen.targets.size)

    @cached_property
    def push_probability(self) -> Floats:
        """The probability that a condition pushes a node."""
        counts = (self.pushes != 0).sum(axis=0)
        return counts.reshape(self.screen.targets.shape) / len(self.baseline)

    @cached_property
    def effective(self) -> Flags:
        """The nominal targets, as (condition, node), that surely moved."""
        signs = self.pushes.sign().sum(axis=0).reshape(self.screen.targets.shape)
        return (np.abs(signs) > 0.95 * len(self.baseline)) & (self.screen.targets > 0)

    def perturbations(self, ci_prob: float | None) -> pd.DataFrame:
        """Return each perturbation's push on its nominal and its likely targets."""
        screen, width, columns = self.screen, len(self.units), self.stored.columns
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
        return super().findings() + self._findings

    def doubts(self) -> list[Finding]:
        """Return the findings that the probabilities do not allow for."""
        return [
            f for f in self.findings() if f.kind in ("chains", "raw counts", "off target", "dense")
        ]

    @cached_property
    def _findings(self) -> list[Finding]:
        screen, columns, hyper, found = self.screen, self.stored.columns, self.estimates.hyper, []

        def add(
            kind: str, node: Hashable = None, other: str | None = None, size: float = np.nan
        ) -> None:
            text = _FINDINGS[kind].format(node=node, other=other, size=size)
            found.append(Finding(kind, node, other, size, np.nan, text))

        for node in compress(columns, self.stored["holds_counts"]):
            add("raw counts", node)
        found += sorted(self._gaps(), key=lambda finding: finding.p_value)
        parents = np.bincount(self.weights.indices % len(columns)) / len(self.baseline)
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
        size, width = len(screen.scale), len(self.units)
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

    def forecaster(self) -> Forecaster:
        """Return what simulates new experiments."""
        hyper, screen = self.estimates.hyper, self.screen
        nuisance, seen = self.estimates.nuisance(screen), None
        if hyper.misfit:
            (responses, design), misfit = (
                nuisance.responses(),
                hyper.misfit**2 * self.estimates.exposure,
            )
            shares = misfit / (misfit + np.diag(self.covariance) / np.diag(design)[:, None])
            seen, alone = SeenMisfits(*np.zeros((2, *self.covariance.shape))), screen.targets > 0
            for condition, target in np.argwhere(alone & (alone.sum(axis=1, keepdims=True) == 1)):
                if abs(responses[condition, target]) > abs(seen.responses[target, target]):
                    seen.responses[target], seen.shares[target] = (
                        responses[condition],
                        shares[condition],
                    )
        between = hyper.group_variance + hyper.treatment_variance + hyper.spare_variance
        shared = nuisance.baseline()[2] + hyper.treatment_variance
        return Forecaster(
            self.weights, self.baseline, self.covariance, between, shared, hyper.misfit, seen
        )

    def folds(self) -> list[Fold]:
        """Return the treatments that can be left out: all but the first control."""
        screen, names = self.screen, self.stored["treatment"].tolist()
        means = self.power.undo(screen.means * self.units + self.centre)
        targeted = np.vstack([screen.targets > 0, np.zeros(len(screen.scale), bool)])
        targeted = np.pad(targeted, [(0, 0), (0, screen.n_inputs)], constant_values=True)
        control, doses = (
            means[self._reference],
            screen.doses,
        )
        return [
            Fold(names[k], means[k], control, targeted[screen.condition[k]], doses[k])
            for k in range(len(names))
            if k != self._reference
        ]

    def predict_fold(self, number: int, seed: np.random.SeedSequence) -> Floats:
        """Refit without one treatment; draw its observed mean, as (draw, column)."""
        treatment = number + (number >= self._reference)
        draws = _predict_left_out(self.screen, self.prior, self.estimates, treatment, seed)
        return self.power.undo(draws * self.units + self.centre)

    @cached_property
    def _reference(self) -> int:
        """The largest of the controls."""
        return int(max(self.screen.controls, key=lambda k: self.screen.counts[k]))


class ResponseSummary(Summary):
    """The `Summary` of graphs that were read from the means alone."""

    def __init__(self, model: ResponseModel) -> None:
        super().__init__(model.stored, np.ones(len(model.units), dtype=bool))
        self._model, self._paths = model, model.stored["ancestor_probability"]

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
        prior = self._model.prior
        return 1.0 * ((~self._tested | rivals) & prior.allowed & ~prior.required)

    def open_pairs(self, threshold: float) -> Pairs:
        """Return the undecided edges that, with their rivals, are above ``threshold``."""
        rivalled = np.argwhere((self.edges + self._stray > threshold) & self.undecided).tolist()
        return list(dict.fromkeys([*super().open_pairs(threshold), *((i, j) for i, j in rivalled)]))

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


def _predict_left_out(
    screen: Screen, prior: Prior, estimates: Estimates, treatment: int, seed: np.random.SeedSequence
) -> Floats:
    """Draw a treatment's mean, given the other treatments and what its own targets read.

    The hyperparameters stay those of the whole fit.
    """
    size, condition = len(screen.scale), screen.condition[treatment]
    observed, width = screen.means[treatment], size + screen.n_inputs
    held, exposure = np.arange(width) >= size, estimates.exposure.copy()
    if condition >= 0:
        held[:size] = screen.targets[condition] > 0
        exposure[condition] *= (screen.condition == condition).sum() > 1
    density = build_density(screen, prior, estimates._replace(exposure=exposure), [treatment])
    # The treatment's own effect, given responses M, is estimated as gap - shares M.
    nuisance = estimates.nuisance(screen)
    products = nuisance.absorb(screen.gram[:, treatment])
    gap = nuisance.absorb(screen.cross)[treatment] / products[treatment]
    shares = screen.perturbations @ products / products[treatment]
    chain_seed, noise_seed = seed.spawn(2)
    tune = max(_SWEEPS, _PASSES * size // sweep_length(size))
    run = run_chain(density, shares, len(screen.targets), tune, _DRAWS, 1, chain_seed)

    rng, padding = np.random.default_rng(noise_seed), [(0, 0), (0, screen.n_inputs)]
    root = np.linalg.cholesky(estimates.noise / products[treatment]).T
    centre = np.pad((observed[:size] - gap)[None], padding)
    centre[0, size:] = observed[size:]
    parts = []
    for batch in forecast.equilibria(run.weights, width, np.arange(_DRAWS)):
        expected = centre + np.pad(run.sums[batch.draws], padding)
        moved = batch.hold(expected, held, observed) - centre
        noise = np.pad(rng.standard_normal((len(moved), size)) @ root, padding)
        noise += batch.misfit(moved, estimates.hyper.misfit, rng)
        parts.append(batch.hold(expected + noise, held, observed))
    return np.vstack(parts)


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
        "typical": ("measured", names.power.typical),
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
