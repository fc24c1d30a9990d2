"""Refusing terms that are not linearly independent modulo additive functions."""

import numpy as np

from pm_gaussdep._shared.errors import NotIdentifiedError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.linalg import find_dependence
from pm_gaussdep.mininfo.core.arrangements import Table

#: A contrast this small, beside the values it was formed from, is rounding error.
_ROUNDING = 1e-12
#: The same, beside the additive part that was removed from a function of columns far from 0.
_OFFSET_ROUNDING = 2e-14


def check_identified(table: Table) -> None:
    """Refuse, by name, terms whose parameters no rearrangement of the table can inform.

    Take two rows and exchange some of their variables. The sum of a function over the two rows
    never changes if, and only if, the function is additive. Values are drawn evenly from each
    variable's distinct values, so that a rare level counts as much as a common one.
    """
    rng = np.random.default_rng(0)
    size = 4000 + 40 * table.n_terms
    first, second = np.array([rng.choice(f, (2, size)) for f in table.distinct[0]]).swapaxes(0, 1)
    # The observed rows catch a function that is not 0 only on or near them.
    observed = rng.permutation(table.n_rows)[: size // 2]
    first[:, : len(observed)] = observed
    swap = rng.random(first.shape) < 0.5
    contrasts = np.zeros((table.n_terms, size))
    low, high = np.full(table.n_terms, np.inf), np.full(table.n_terms, -np.inf)
    corners = [first, second, np.where(swap, second, first), np.where(swap, first, second)]
    for sign, rows in zip([1, 1, -1, -1], corners, strict=True):
        values = table.evaluate(rows)
        contrasts += sign * values
        low, high = np.minimum(low, values.min(axis=1)), np.maximum(high, values.max(axis=1))
    noise = _ROUNDING * np.maximum(np.abs(low), np.abs(high))
    for k, term in enumerate(table.terms):
        if effects := table.additive.get(term.family):
            removed = sum(effects.values(), np.zeros(())).reshape(table.n_rows, -1)
            removed = removed[:, term.output or 0]
            noise[k] += _OFFSET_ROUNDING * np.abs(removed).max()
            high[k] += np.ptp(removed)
    labels = np.array(table.labels, dtype=object)
    if (constant := high - low <= noise).any():
        raise NotIdentifiedError(
            f"Constant terms: {join_labels(labels[constant])}. They take one value however the "
            "table is rearranged, as when a column is constant. Remove them."
        )
    if (additive := np.abs(contrasts).max(axis=1) <= noise).any():
        raise NotIdentifiedError(
            f"Additive terms: {join_labels(labels[additive])}. Each is a sum of functions of "
            "single variables, so it describes the margins and not the dependence. Remove them; a "
            "term must join at least two variables that are not constant. If one does, it is lost "
            "in rounding: centre the columns that lie far from 0."
        )
    if found := find_dependence(contrasts.T):
        raise NotIdentifiedError(
            f"The terms {join_labels(labels[found], 20)} are linearly dependent modulo additive "
            f"functions, so their parameters cannot be told apart. Remove {labels[found[-1]]!r}, "
            "or centre a column that lies far from 0."
        )
