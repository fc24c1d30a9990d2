"""The row model fitted again: without one condition, or without one refinement."""

from collections.abc import Hashable, Sequence

import numpy as np

from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.network.checks.residuals import MOST_LEVELS, find_sets
from pm_gaussdep.structure.core.mechanisms import batches, draw_mechanisms, propagate
from pm_gaussdep.structure.core.records import Experiment, Prior
from pm_gaussdep.structure.core.regression import RowModel
from pm_gaussdep.structure.learning import Recipe, learn
from pm_gaussdep.structure.validation import Fold

#: A refit needs only coarse probabilities, and so runs one chain, no longer than this.
_DRAWS, _TUNE = 400, 200
#: The most rows of a left-out condition that are simulated.
_ROWS = 200
#: An input with many values is a covariate, and no condition, unless this share of them is 0.
_OFTEN_ZERO = 0.1


class Refits:
    """An experiment, a prior and options, all in canonical order; ``rank`` restores the user's."""

    def __init__(self, experiment: Experiment, prior: Prior, recipe: Recipe, rank: Ints) -> None:
        self._experiment, self._prior, self._rank = experiment, prior, rank
        self.recipe = recipe._replace(draws=_DRAWS, tune=min(recipe.tune, _TUNE))
        values, _, shifts, groups, inputs = experiment
        doses = [
            not given or len(np.unique(own)) <= MOST_LEVELS or np.mean(own == 0) > _OFTEN_ZERO
            for own, given in zip(values.T, inputs, strict=True)
        ]
        self._chosen = experiment.chosen & doses
        self._sets = find_sets(values, self._chosen, shifts, 0 * groups)

    def without(self, refinements: Sequence[str]) -> Floats:
        """Return the edge probabilities, in the user's order, with some refinements barred."""
        kept = tuple(name for name in self.recipe.refinements if name not in refinements)
        recipe = self.recipe._replace(refinements=kept)
        sample = learn(self._experiment, self._prior, recipe, [np.random.SeedSequence(0)])[1]
        return sample.edge_probability[np.ix_(self._rank, self._rank)]

    def folds(self, columns: Sequence[Hashable]) -> list[Fold]:
        """Return each treated condition, named as in ``Raf=0`` or ``Mek shifted``."""
        values, mask, shifts, _, _ = self._experiment
        untreated, found = self._sets.members.sum(axis=0) == 0, []
        for rows in map(self._sets.rows, self._conditions()):
            names = []
            for label, column in zip(columns, self._rank, strict=True):
                levels, dose = values[rows, column], shifts[rows[0], column]
                if self._chosen[rows[0], column]:
                    names.append(f"{label} set" if np.ptp(levels) else f"{label}={levels[0]:g}")
                elif dose:
                    names.append(f"{label} shifted" + f" ({dose:g})" * bool(dose != 1))
            others = np.delete(values, rows, axis=0)
            if len(others) < 3:
                raise DataError(
                    f"Leaving out {', '.join(names)} leaves under 3 rows to learn from."
                )
            control = (values[untreated] if untreated.any() else others).mean(axis=0)
            observed, targeted = values[rows].mean(axis=0), mask[rows[0]] | (shifts[rows[0]] != 0)
            rank = self._rank
            found.append(Fold(", ".join(names), observed[rank], control[rank], targeted[rank]))
        return found

    def predict_fold(self, number: int, seed: np.random.SeedSequence) -> Floats:
        """Refit without one condition; draw its observed mean, as (draw, column)."""
        held = np.zeros(len(self._experiment.values), dtype=bool)
        held[self._sets.rows(self._conditions()[number])] = True
        model, sample, _ = learn(
            self._experiment.rows(~held), self._prior, self.recipe, seed.spawn(1)
        )
        rng = np.random.default_rng(seed)
        return _draw_means(model, sample.graphs[0], self._experiment.rows(held), rng)[:, self._rank]

    def _conditions(self) -> list[int]:
        """Return the sets that leave other rows to learn from, in the order of their first rows."""
        sizes = np.diff(self._sets.members.indptr)
        usable = np.flatnonzero(sizes < len(self._experiment.values)).tolist()
        return sorted(usable, key=lambda number: self._sets.rows(number)[0])


def _draw_means(
    model: RowModel, graphs: Flags, held: Experiment, rng: np.random.Generator
) -> Floats:
    """Draw the mean of some new rows. A shifted node is held at the values that it had."""
    count, step = len(held.values), -(-len(held.values) // _ROWS)
    levels = model.regressions.standardize(held.values)
    levels = levels[::step] - levels[::step].mean(axis=0) + levels.mean(axis=0)
    mask, shifted = held.mask[::step], held.shifts[::step] != 0
    batch_variance = model.settings.group_variance / len(np.unique(held.groups))
    mechanisms, means = draw_mechanisms(model, graphs, rng), np.empty(graphs.shape[:2])
    for batch in batches(len(graphs), levels.size):
        own = mechanisms.take(batch)
        noise = rng.standard_normal((len(own.sigma), *levels.shape))
        shared = rng.normal(0, np.sqrt(batch_variance + 1 / count), (len(noise), 1, len(mask.T)))
        noise += shared - noise.mean(axis=1, keepdims=True)
        values = propagate(
            model, own, mask, np.where(mask, levels, 0.0), noise, held=(shifted, levels)
        )
        means[batch] = values[0].mean(axis=1)
    return model.regressions.baseline.centre + model.regressions.baseline.scale * means
