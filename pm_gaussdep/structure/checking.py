"""The row model's checks of its own assumptions."""

from collections.abc import Hashable, Sequence

import numpy as np
from scipy.stats import norm

from pm_gaussdep._shared.errors import ReliabilityWarning, warn
from pm_gaussdep._shared.influence import FALSE_ALARM
from pm_gaussdep._shared.tables.rows import warn_of_influence
from pm_gaussdep._shared.types import Flags
from pm_gaussdep.structure.core.records import Experiment
from pm_gaussdep.structure.core.regression import RowModel
from pm_gaussdep.structure.core.residuals import autocorrelations, fit_families, influential_row

#: Two series with this autocorrelation give a fifth more variance to a chance correlation.
_SERIAL = 0.3


def warn_of_rows(
    experiment: Experiment,
    model: RowModel,
    graph: Flags,
    index: Sequence[Hashable],
    nodes: Sequence[Hashable],
) -> None:
    """Warn of one row that decides the result, and of rows that depend on each other."""
    values = experiment.values
    weights = np.where(model.regressions.baseline.loud, 1 / model.settings.loud_rows, 1.0)
    families = list(fit_families(experiment, graph, weights))
    found = influential_row(families)
    if found is None and model.regressions.grouped:
        # A total that has a label of its own is alone in its group, whose intercept hides it.
        gaps = np.abs(2 * values - values.sum(axis=0)) / np.abs(values).sum(axis=0)
        if (totals := gaps.max(axis=1) < 0.005).any():
            pooled = experiment._replace(groups=0 * experiment.groups)
            found = influential_row(list(fit_families(pooled, graph & False, weights)))
            found = found if found and totals[found[1].row] else None
    if found:
        warn_of_influence(found[1], values, index, [nodes[found[0]]])
    sizes, scores = autocorrelations(families)
    serial = np.flatnonzero((sizes > _SERIAL) & (scores > norm.isf(FALSE_ALARM / len(nodes))))
    steps = np.diff(values, axis=0)
    if len(serial) > 1 and not ((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)).any():
        worst = sizes.argmax()
        warn(
            f"The rows are not independent: successive rows of {nodes[worst]!r} have a "
            f"correlation of {sizes[worst]:.2f}, so chance correlations become sure edges. Keep "
            "every few rows with data.iloc[::k], or pass blocks of rows as groups=.",
            ReliabilityWarning,
        )
