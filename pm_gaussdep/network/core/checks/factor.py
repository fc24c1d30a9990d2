"""Whether one shared factor explains the dependence that is left among the nodes."""

from collections.abc import Iterator

import numpy as np

from pm_gaussdep._shared.types import Flags, Floats
from pm_gaussdep.network.core.checks.records import Misfit, adjust

#: The factor must explain this share of the dependence beyond chance.
_LEAST_SHARE = 0.6
#: Without its strongest node it must still show this clearly, or that node merely lacks edges.
_LEAST_SCORE = 3.0
#: A node is a member if its loading is this many standard errors from 0.
_MEMBER, _ITERATIONS = 2.5, 100


def shared_factor(scores: Floats, joined: Flags, rows: float, p_value: float) -> Iterator[Misfit]:
    """Fit one factor to z-scores for the correlations between residuals, from so many ``rows``.

    The pairs that are ``joined`` say little, since an edge takes up their correlation. ``p_value``
    is that of the strongest single pair; the largest eigenvalue may show more.
    """
    size = len(scores)
    apart = ~joined & ~np.eye(size, dtype=bool)
    scores = np.where(apart, scores, 0.0)
    if size < 3 or apart.sum() < 6:
        return
    values, vectors = np.linalg.eigh(scores)
    beyond = max(values[-1] - 2 * np.sqrt(size) - size / np.sqrt(rows), 0.0)
    p_value = min(p_value, adjust(np.exp(-(beyond**2) / 4), 1))  # Gaussian concentration
    if p_value == 1 or values[-1] <= 0:
        return
    loadings = vectors[:, -1] * np.sqrt(values[-1])
    for _ in range(_ITERATIONS):  # least squares, a damped step at a time
        loadings = (loadings + scores @ loadings / (apart @ loadings**2).clip(1e-12)) / 2
    fitted = np.outer(loadings, loadings) * apart
    pairs, total = apart.sum() / 2, (scores**2).sum() / 2
    left = ((scores - fitted) ** 2).sum() / 2
    share = 1 - max(left - max(pairs - size, 0), 0) / max(total - pairs, 1e-9)
    sureness = np.sqrt((fitted**2).sum(axis=1))
    order = np.argsort(-sureness)
    rest = np.ix_(order[1:], order[1:])
    clear = (scores * fitted)[rest].sum() > _LEAST_SCORE * np.sqrt(2 * (fitted[rest] ** 2).sum())
    members = tuple(order[sureness[order] > _MEMBER].tolist())
    if share >= _LEAST_SHARE and clear and len(members) > 2:
        yield Misfit("shared factor", members[0], members[1], share, p_value, np.inf, members)
