"""Tests that pool over the nodes what is too weak to show in any one of them."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from pm_gaussdep._shared.types import Floats
from pm_gaussdep.network.core.checks.records import Coupling, Misfit, Problem, adjust
from pm_gaussdep.network.core.checks.regression import Regression

#: A joint test takes the cube of its size, so it is left out beyond these many conditions, or
#: these many regressors × nodes.
_MOST_CONDITIONS, _MOST_SCORES = 300, 1500
_ROUNDING = 1e-9


def pool_regressions(
    problem: Problem, fits: dict[int, Regression], residuals: Floats
) -> Iterator[Misfit]:
    """Add up two F tests over nodes that are independent regressions.

    One is of all conditions. The other is Hausman's, that a parent's own noise, in ``residuals``
    (node, row), acts on a child as the rest of its variation does.
    """
    sets, parents = problem.sets, problem.parents[: len(residuals)]
    conditions = sets.members[: sets.conditions * (sets.conditions <= _MOST_CONDITIONS)]
    for tables in ((conditions for _ in fits), (residuals[parents[:, node]] for node in fits)):
        pairs = zip(fits.values(), tables, strict=True)
        squares, counts = np.transpose([f.joint_test(t) if t.size else (0, 0) for f, t in pairs])
        if counts.any():
            worst = list(fits)[np.argmax((squares - counts) / np.sqrt(counts.clip(1)))]
            yield _misfit(worst, squares.sum(), counts.sum())


def pool_innovations(problem: Problem, coupling: Coupling, scores: Floats) -> Iterator[Misfit]:
    """Test all innovations together against the inputs, and then against the conditions.

    This finds a reagent that moves the nodes as a hidden cause does, which no one edge shows.
    """
    size, scored = problem.responses.shape[1], ~np.isnan(problem.responses)
    rows, sets = scored.any(axis=1), problem.sets
    scores = scores[rows]
    scores /= np.sqrt(max(1.0, (scores**2).sum() / scored.sum()))  # a wrong sigma is another fault
    groups, pattern = problem.groups[rows], coupling.pattern[rows]
    conditions = sets.members[: sets.conditions * (sets.conditions * size <= _MOST_SCORES)]
    for table in (problem.values[rows, size:], conditions.toarray().T[rows]):
        if not 0 < (width := table.shape[1] * size) <= _MOST_SCORES:
            continue
        raw = np.linalg.norm(table, axis=0).clip(1e-150)
        means = np.array(
            [np.bincount(groups, own) / np.bincount(groups).clip(1) for own in table.T]
        )
        table = (table - means.T[groups]) / raw
        table *= np.linalg.norm(table, axis=0) > _ROUNDING
        table /= np.linalg.norm(table, axis=0).clip(_ROUNDING)
        order = np.argsort(pattern, kind="stable")
        present, starts = np.unique(pattern[order], return_index=True)
        grams = np.array([part.T @ part for part in np.split(table[order], starts[1:])])
        cov = np.tensordot(grams, coupling.slopes[present, :, -size:], (0, 0))
        values, vectors = np.linalg.eigh(cov.swapaxes(1, 2).reshape(width, width))
        if (kept := values > _ROUNDING).any():
            products = table.T @ scores
            total = ((products.ravel() @ vectors[:, kept]) ** 2 / values[kept]).sum()
            yield _misfit(int(np.argmax((products**2).sum(axis=0))), total, int(kept.sum()))


def _misfit(node: int, total: float, count: float) -> Misfit:
    p_value = adjust(chdtrc(count, total), 2, pooled=True)
    return Misfit("diffuse", node, -1, total / count, p_value, total - count)
