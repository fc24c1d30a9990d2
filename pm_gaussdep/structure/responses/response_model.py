"""`ResponseModel`: graphs with cycles, learned from mean responses, as a `GraphModel`.

A result stores sufficient statistics, and no rows. Arguments and answers are in the user's units,
over the nodes and then the inputs. Inside, nodes are in standard units, and inputs keep their own.
"""

from collections.abc import Hashable
from functools import cached_property
from itertools import compress, repeat
from typing import Any, ClassVar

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
from pm_gaussdep.structure.forecast import CyclicModel, Equilibria
from pm_gaussdep.structure.prior import Prior
from pm_gaussdep.structure.protocol import Fold, Options, Pairs, Summary
from pm_gaussdep.structure.responses import pilot
from pm_gaussdep.structure.responses.equations import Estimates, Hyperparameters, build_density
from pm_gaussdep.structure.responses.gibbs import MAX_SOURCES, run_chain, sweep_length
from pm_gaussdep.structure.responses.screen import Screen, read_screen
from pm_gaussdep.structure.storage import SQUARE, Fit, Stored, Variables

#: A refit keeps so many draws, after a warm-up of at least so many sweeps and passes.
_DRAWS, _SWEEPS, _PASSES = 200, 60, 16
#: A target that is not nominal is listed if it has this probability.
_LISTED = 0.1
#: The chance that a fit to data from the model reports any response as off its equation.
_FALSE_ALARM = 0.005
_JUDGED_DRAWS, _PUSHED = 10, ("condition", "measured")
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
    harmless = "few replicates", "misfit", "treatment variance", "weak perturbation"

    def __init__(self, stored: Stored) -> None:
        super().__init__(stored)
        self.prior, scale = stored.prior, stored["scale"]
        self.conditions = stored["condition"].tolist() if "condition" in stored else []
        cross, scatter = stored["term_sums"] / scale, stored["scatter"] / np.outer(scale, scale)
        targets = stored["targets"] if self.conditions else np.zeros((0, len(scale)), np.int8)
        design = stored["centre"], scale, stored["treatment_condition"], targets, len(stored.inputs)
        self.screen = Screen(stored["design_products"], cross, scatter, *design)
        self.hyperparameters = stored.attrs(Hyperparameters()._asdict())
        hyper = Hyperparameters(**self.hyperparameters)
        self.hyperparameters["power"] = self.power.exponent
        self.estimates = Estimates(hyper, self.covariance, stored["exposure"] / scale**2)
        self.between = hyper.group_variance + hyper.treatment_variance + hyper.spare_variance
        self.shared = self.estimates.nuisance(self.screen).baseline()[2] + hyper.treatment_variance
        self.misfit = hyper.misfit

    @staticmethod
    def fit(experiment: Experiment, prior: Prior, options: Options) -> Fit:
        """Choose the hyperparameters in a pilot run, and then run the chains."""
        screen, names = read_screen(experiment, options.readout if options.declared else None)
        # A hub's edges would be cheaper than the stray pushes that they must be weighed against.
        wanted = set(options.refinements) - ({"hubs"} if options.off_target else set())
        given = Hyperparameters(off_target=float(options.off_target))
        if len(screen.groups) and options.group_variance is None:
            wanted, given = wanted | {"group_variance"}, given._replace(free_groups=1.0)
        elif len(screen.groups):
            given = given._replace(group_variance=options.group_variance or 0.0)
        pilot_seed, baseline_seed, seed = spawn_seeds(options.random_seed, 3)
        with progress(pilot.ROUNDS, "Fitting hyperparameters", options.progressbar) as advance:
            rng = np.random.default_rng(pilot_seed)
            estimates = pilot.run_pilot(screen, prior, given, wanted, rng, advance)
        density = build_density(screen, prior, estimates)
        level, shares, variance = estimates.nuisance(screen).baseline()
        count, scale = len(screen.targets), screen.scale
        drawn, error = protocol.sample_on(run_chain, (density, shares, count), options, seed)
        (weights, pushes, fits, sums, means), rng = drawn, np.random.default_rng(baseline_seed)
        errors = rng.standard_normal(sums.shape) @ np.linalg.cholesky(variance * estimates.noise).T
        units = np.append(scale, np.ones(screen.n_inputs))
        graphs = weights, error, fits.reshape(options.chains, -1)
        levels = level - sums + errors, estimates.noise, screen.centre, units
        hidden = _hidden_responses(screen, estimates, means.mean(axis=0), []), shares
        fit = forecast.cyclic_fit(prior, graphs, levels, hidden, rng)
        fit.draws["total_log_likelihood"] = (), fits  # ArviZ would take the plain name as pointwise
        constants: Variables = {
            **fit.constants,
            "typical": ("measured", names.power.typical),
            "holds_counts": ("measured", names.holds_counts),
            "exposure": (("perturbation", "measured"), estimates.exposure * scale**2),
            "treatment_condition": ("treatment", screen.condition),
            "design_products": (("term", "term_aux"), screen.gram),
            "term_sums": (("term", "measured"), screen.cross * scale),
            "scatter": (SQUARE, screen.scatter * np.outer(scale, scale)),
        }
        if count:
            fit.draws["push"] = _PUSHED, storage.rescale(pushes, np.tile(scale, count))
            constants["targets"] = _PUSHED, screen.targets
        attrs = estimates.hyper._asdict() | {"power": names.power.exponent}
        coords = {**fit.coords, "condition": names.conditions, "treatment": names.treatments}
        return fit._replace(constants=constants, attrs=attrs, coords=coords)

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
        labels = label_index(names, "perturbation")[rows], label_index(columns, "target")[nodes]
        index = pd.MultiIndex.from_arrays(labels)
        draws = sparse.hstack([self.pushes, of_inputs], "csr")
        table = storage.summarize_cells(draws, rows * size + nodes, index, ci_prob)
        table.insert(0, "probability", chance[rows, nodes])
        table.insert(0, "nominal", nominal[rows, nodes])
        return table

    def findings(self) -> list[Finding]:
        """Return the model's checks of its own assumptions, worst first."""
        screen, columns, hyper = self.screen, self.stored.columns, self.estimates.hyper
        found = super().findings()

        def add(kind: str, node: Hashable = None, other: Any = None, *numbers: float) -> None:
            size, chance, *_ = *numbers, np.nan, np.nan
            text = _FINDINGS[kind].format(node=node, other=other, size=size)
            found.append(Finding(kind, node, other, size, chance, text))

        for node in compress(columns, self.stored["holds_counts"]):
            add("raw counts", node)
        scores, names = self._gaps(), [*self.conditions, *self.stored.inputs]
        chances = 2 * scores.size * stdtr(screen.counts.sum() - 1, -np.abs(scores))
        for at in sorted(map(tuple, np.argwhere(chances < _FALSE_ALARM)), key=chances.item):
            add("off target", columns[at[1]], names[at[0]], scores[at], chances[at])
        parents = np.bincount(self.weights.indices % len(columns)) / len(self.baseline)
        for child in np.flatnonzero(parents > MAX_SOURCES - 2).tolist():
            add("dense", columns[child], None, parents[child])
        if (spare := screen.counts.sum() - len(self.estimates.exposure) - 1) < _FEWEST_REPLICATES:
            add("few replicates", None, None, max(spare, 0))
        if hyper.misfit:
            add("misfit", None, None, hyper.misfit)
        if (share := hyper.treatment_variance * np.median(screen.counts)) > _NOTABLE:
            add("treatment variance", None, None, 1 + share)
        for condition, target in np.argwhere((screen.targets > 0) & ~self.effective):
            add("weak perturbation", columns[target], self.conditions[condition])
        return found

    def _gaps(self) -> Floats:
        """Return by how many standard errors the sampled graphs miss each response."""
        screen, estimates, found = self.screen, self.estimates, []
        size, (responses, design) = len(screen.scale), estimates.nuisance(screen).responses()
        for draw in np.arange(_JUDGED_DRAWS) * len(self.baseline) // _JUDGED_DRAWS:
            matrix = self.weights[[draw]].toarray().reshape(len(self.units), -1)[:, :size]
            pushes = self.pushes[[draw]].toarray().reshape(-1, size) / screen.scale
            means = np.linalg.solve(np.eye(size) - matrix[:size].T, np.r_[pushes, matrix[size:]].T)
            misses = responses - means.T
            found.append(pilot.equation_gaps(misses, design, matrix[:size], estimates.noise))
        gaps, errors = np.mean(found, axis=0)
        return gaps / np.sqrt(errors + estimates.hyper.misfit**2 * estimates.exposure)

    @cached_property
    def _seen(self) -> tuple[Floats, Floats, Floats]:
        """The responses; the share of a gap in an equation that is misfit; and the hidden part."""
        (hyper, noise, exposure), stored = self.estimates, self.stored
        responses, design = self.estimates.nuisance(self.screen).responses()
        misfit = hyper.misfit**2 * exposure
        hidden = stored["hidden_response"][0] if "hidden_response" in stored else 0 * misfit
        shares = misfit / (misfit + np.diag(noise) / np.diag(design)[:, None])
        return responses, shares, hidden / self.screen.scale

    def recurring(self, batch: Equilibria, moved: Floats, targeted: Flags) -> Floats:
        """Repeat, for each target, the misfit and the hidden response of its strongest condition.

        Only a condition with no other target counts. They recur in proportion to the target's move.
        """
        (responses, shares, hidden), targets = self._seen, self.screen.targets > 0
        size, pushes = targets.shape[1], np.zeros(moved.shape)
        alone = np.abs(responses[: len(targets)]) * targets * (targets.sum(axis=1)[:, None] == 1)
        for target in np.flatnonzero(targeted[:size] & alone.any(axis=0)):
            own, system = alone[:, target].argmax(), np.eye(size) - batch.weights[:, :size, :size]
            misfit = shares[own] * ((responses[own] - hidden[own]) @ system)
            part = np.clip(moved[:, [target]] / responses[own, target], 0, 1)
            pushes[:, :size] += part * (misfit + hidden[own] @ system)
        return pushes

    def folds(self) -> list[Fold]:
        """Return the treatments that can be left out: all but the largest control."""
        screen, names = self.screen, self.stored["treatment"].tolist()
        targeted = np.pad(screen.targets > 0, [(0, 1), (0, screen.n_inputs)])[screen.condition]
        targeted[:, len(screen.scale) :] = True
        means, at = self.restore(screen.means), self._reference
        found = list(map(Fold, names, means, repeat(means[at]), targeted, screen.doses))
        return found[:at] + found[at + 1 :]

    def predict_fold(self, number: int, seed: np.random.SeedSequence) -> Floats:
        """Draw a treatment's mean, given the other treatments and what its own targets read.

        The hyperparameters stay those of the whole fit.
        """
        screen, estimates, own = self.screen, self.estimates, number + (number >= self._reference)
        size, width, condition = len(screen.scale), len(self.units), screen.condition[own]
        held, exposure = np.arange(width) >= size, estimates.exposure.copy()
        if condition >= 0:
            held[:size] = screen.targets[condition] > 0
            exposure[condition] *= (screen.condition == condition).sum() > 1
        density = build_density(screen, self.prior, estimates._replace(exposure=exposure), [own])
        # The treatment's own effect, given responses M, is estimated as gap - shares M.
        nuisance, observed = estimates.nuisance(screen), screen.means[own]
        products, widen = nuisance.absorb(screen.gram[:, own]), np.eye(size, width)
        centre = observed - nuisance.absorb(screen.cross)[own] / products[own] @ widen
        shares, rng = screen.perturbations @ products / products[own], np.random.default_rng(seed)
        tune = max(_SWEEPS, _PASSES * size // sweep_length(size))
        run = run_chain(density, shares, len(screen.targets), tune, _DRAWS, 1, *seed.spawn(1))
        root, parts = np.linalg.cholesky(estimates.noise / products[own]).T @ widen, []
        hidden = shares @ _hidden_responses(screen, estimates, run.means[0], [own])[0]
        for batch in forecast.equilibria(run.weights):
            expected = centre + (run.sums[batch.draws] + hidden) @ widen
            moved = batch.hold(expected, held, observed) - centre
            noise = rng.standard_normal((len(moved), size)) @ root
            noise += batch.misfit(moved, estimates.hyper.misfit, rng)
            parts.append(batch.hold(expected + noise, held, observed))
        return self.restore(np.vstack(parts))

    @cached_property
    def _reference(self) -> int:
        """The largest of the controls."""
        return int(max(self.screen.controls, key=lambda k: self.screen.counts[k]))


def _hidden_responses(
    screen: Screen, estimates: Estimates, means: Floats, left_out: list[int]
) -> Floats:
    """Return the part of the responses beyond the graph's ``means`` that replicates bear out."""
    plain = estimates._replace(hyper=estimates.hyper._replace(treatment_variance=0.0))
    responses, design = plain.nuisance(screen, left_out).responses()
    variances = np.diag(np.linalg.inv(design))
    return forecast.hidden_responses(responses - means, variances, screen.spreads, estimates.noise)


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

    def reason(self, parent: int, child: int) -> str:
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
