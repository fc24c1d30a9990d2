"""What is particular to the response model in a result: what it reports and predicts.

Arguments and answers are in the user's units, over the nodes and then the inputs.
"""

from collections.abc import Collection, Hashable, Iterator, Sequence
from functools import cached_property
from itertools import batched

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pm_gaussdep._shared.labels import label_index
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.parallel import run_tasks, spawn_seeds
from pm_gaussdep._shared.types import Flags, Floats, RandomSeed
from pm_gaussdep.structure.core.records import Treatment
from pm_gaussdep.structure.core.responses.forecast import (
    find_precedents,
    forecast,
    thinned,
    total_effects,
)
from pm_gaussdep.structure.core.responses.information import Arm, information_gains
from pm_gaussdep.structure.core.responses.refits import predict_left_out, treatment_means
from pm_gaussdep.structure.draws import rescale, summarize_cells, unpack
from pm_gaussdep.structure.responses.findings import find_problems
from pm_gaussdep.structure.responses.storage import column_scales, read_fitted
from pm_gaussdep.structure.rows import MAX_PREDICTED
from pm_gaussdep.structure.storage import read_draws
from pm_gaussdep.structure.validation import Fold

#: Each task inverts the simulated graphs again, so tasks are large.
_CANDIDATES_PER_TASK = 50
#: A target that is not nominal is listed if it has this probability.
_LISTED = 0.1


class ResponsePosterior:
    """The response model behind a stored result."""

    def __init__(self, idata: xr.DataTree) -> None:
        self._idata = idata
        self.screen, self.prior, self.tuned = read_fitted(idata)
        self.hyperparameters = self.tuned.settings._asdict()
        self._units = column_scales(self.screen)
        self._centre = np.append(self.screen.centre, np.zeros(self.screen.n_inputs))
        named = idata["constant_data"].coords
        self.conditions = named["condition"].to_numpy().tolist() if "condition" in named else []

    @cached_property
    def weights(self) -> sparse.csr_array:
        """The flattened weights of each draw, in standard units."""
        units = self._units
        return rescale(unpack(self._idata, "weight", len(units) ** 2), units[:, None] / units)

    @cached_property
    def pushes(self) -> sparse.csr_array:
        """The flattened (condition, node) pushes of each draw, in the user's units."""
        if not self.conditions:
            return sparse.csr_array((self.weights.shape[0], 0))
        return unpack(self._idata, "push", self.screen.targets.size)

    @cached_property
    def push_probability(self) -> Floats:
        """The probability that a condition pushes a node."""
        return (self.pushes != 0).sum(axis=0).reshape(self.screen.targets.shape) / len(
            self._baseline
        )

    @cached_property
    def effective(self) -> Flags:
        """The nominal targets, as (condition, node), that surely moved."""
        signs = self.pushes.sign().sum(axis=0).reshape(self.screen.targets.shape)
        return (np.abs(signs) > 0.95 * len(self._baseline)) & (self.screen.targets > 0)

    @cached_property
    def _baseline(self) -> Floats:
        return (read_draws(self._idata, "baseline") - self.screen.centre) / self.screen.scale

    def total_effects(self) -> tuple[int, Iterator[Floats]]:
        """Return how many draws are used, and batches of their total effects."""
        units = self._units
        batches = (b * (units / units[:, None]) for b in total_effects(self.weights, len(units)))
        return len(thinned(len(self._baseline), len(units))), batches

    def perturbations(self, columns: Sequence[Hashable], ci_prob: float | None) -> pd.DataFrame:
        """Return each perturbation's push on its nominal and its likely targets."""
        screen, width = self.screen, len(self._units)
        size, names = len(screen.scale), [*self.conditions, *columns[len(screen.scale) :]]
        cells = (np.arange(size, width)[:, None] * width + np.arange(size)).ravel()
        of_inputs = rescale(self.weights[:, cells], np.tile(screen.scale, screen.n_inputs))
        edges = self._idata["graph"]["edge_probability"].to_numpy()[size:, :size]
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
        table = summarize_cells(draws, rows * size + nodes, index, ci_prob)
        table.insert(0, "probability", chance[rows, nodes])
        table.insert(0, "nominal", nominal[rows, nodes])
        return table

    def findings(self, columns: Sequence[Hashable]) -> pd.DataFrame:
        """Return the table of `StructurePosterior.check`."""
        screen = self.screen
        return find_problems(
            screen,
            self.tuned,
            self.weights,
            rescale(self.pushes, np.tile(1 / screen.scale, len(screen.targets))),
            self.effective,
            self._idata["constant_data"]["holds_counts"].to_numpy() > 0,
            columns,
            self.conditions,
        )

    def predict(
        self, mask: Flags, values: Floats, shifts: Floats, rng: np.random.Generator
    ) -> Floats:
        """Draw expected levels, a new experiment's, and single measurements."""
        draws = len(thinned(len(self._baseline), len(self._units)))
        remedy = "Ask for fewer conditions at a time."
        check_limit("predicted values", draws * mask.size, MAX_PREDICTED, remedy)
        levels, pushes = (values - self._centre) / self._units, shifts / self._units
        seen = find_precedents(self.screen, self.tuned)
        results = forecast(
            self.weights, self._baseline, self.tuned, seen, mask, levels, pushes, rng
        )
        results *= self._units
        results += self._centre
        results[:, :, mask] = values[mask]
        return results

    def gains(
        self,
        designs: Collection[Sequence[Treatment]],
        simulations: int,
        random_seed: RandomSeed,
        n_jobs: int | None,
        progressbar: bool,
    ) -> Floats:
        """Return the information gained about parent sets, in nats, as (simulation, design)."""
        arms = ([arm for entry in design for arm in self._arms(entry)] for design in designs)
        variance, [seed] = (
            self.tuned.nuisance(self.screen).baseline()[2],
            spawn_seeds(random_seed, 1),
        )
        tasks = [
            (self.weights, self._baseline, self.tuned, variance, chunk, simulations, seed)
            for chunk in batched(arms, _CANDIDATES_PER_TASK)
        ]
        parts = run_tasks(
            information_gains, tasks, n_jobs=n_jobs, progressbar=progressbar, description="Ranking"
        )
        return np.vstack(parts).T

    def _arms(self, entry: Treatment) -> Iterator[Arm]:
        """Yield one arm for each distinct row of set values."""
        held = np.isin(np.arange(len(self._units)), entry.targets)
        for row, count in zip(*np.unique(entry.values, axis=0, return_counts=True), strict=True):
            values = self._centre.copy()
            values[entry.targets] = row
            replicates = count * entry.replicates // len(entry.values)
            yield Arm(
                held, (values - self._centre) / self._units, entry.shifts / self._units, replicates
            )

    def folds(self, columns: Sequence[Hashable]) -> list[Fold]:
        """Return the treatments that can be left out: all but the first control."""
        screen, names = self.screen, self._idata["constant_data"]["treatment"].to_numpy().tolist()
        means = treatment_means(screen) * self._units + self._centre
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
        draws = predict_left_out(self.screen, self.prior, self.tuned, treatment, seed)
        return draws * self._units + self._centre

    @cached_property
    def _reference(self) -> int:
        """The treatment that has no condition and, of those, no dose or else the most rows."""
        names = self._idata["constant_data"]["treatment"].to_numpy()
        untreated = self.screen.condition < 0
        return int(np.lexsort([self.screen.counts, names == "control", untreated])[-1])
