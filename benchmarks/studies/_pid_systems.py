"""The systems whose atoms the decomposition studies try to recover, and their scoring."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pm_gaussdep.decomposition.atoms import MEASURES, atoms_of_factor

type Matrix = NDArray[np.float64]
type Sizes = tuple[int, int, int]


def _channels(p: float, q: float, r: float, rank: int | None = None) -> Callable[..., Matrix]:
    """Independent triplets with the paper's correlations p, q, r; other columns are noise."""

    def build(sizes: Sizes, rng: np.random.Generator) -> Matrix:
        cov = np.eye(sum(sizes))
        for channel in range(min(rank or max(sizes), *sizes)):
            index = np.cumsum([channel, *sizes[:2]])
            cov[np.ix_(index, index)] = [[1, p, q], [p, 1, r], [q, r, 1]]
        return cov

    return build


def _crossed(sizes: Sizes, rng: np.random.Generator) -> Matrix:
    """Each source informs about one column of the target: its first, and its last."""
    cov = np.eye(sum(sizes))
    for source, column, value in ((0, -sizes[2], 0.6), (sizes[0], -1, 0.5)):
        cov[source, column] = cov[column, source] = value
    return cov


def _alternating(sizes: Sizes, rng: np.random.Generator) -> Matrix:
    """Triplets in which the two sources take turns to be a little the better."""
    cov = _channels(0.2, 0.5, 0.4)(sizes, rng)
    for channel in range(1, min(sizes), 2):
        pair = np.cumsum([channel, sizes[0]])
        cov[pair] = cov[pair[::-1]]
        cov[:, pair] = cov[:, pair[::-1]]
    return cov


def _regression(strength: float, overlap: float) -> Callable[..., Matrix]:
    """Make the target a dense random function of correlated sources, plus noise."""

    def build(sizes: Sizes, rng: np.random.Generator) -> Matrix:
        first, second, target = sizes
        mixing = np.eye(sum(sizes))
        both = first + second
        mixing[first:both, :first] = overlap * rng.normal(size=(second, first)) / np.sqrt(first)
        mixing[both:] += strength * rng.normal(size=(target, both)) @ mixing[:both] / np.sqrt(both)
        return mixing @ mixing.T

    return build


#: Each takes block sizes and a generator, and returns a covariance ordered X0, X1, Y.
SYSTEMS: dict[str, Callable[..., Matrix]] = {
    "independent": _channels(0, 0, 0),
    "one source": _channels(0, 0.5, 0),
    "relay": _channels(0.7, 0.6, 0.42),
    "noisy copies": _channels(0.36, 0.6, 0.6),
    "suppressor": _channels(0.7, 0.4, 0),
    "tied synergy": _channels(-0.2, 0.5, 0.5),
    "near tie": _channels(0.2, 0.5, 0.4),
    "one channel": _channels(0.1, 0.6, 0.45, rank=1),
    "near twins": _channels(0.9, 0.3, 0.2, rank=3),
    "crossed": _crossed,
    "alternating": _alternating,
    "dense, weak": _regression(0.35, 0.5),
    "dense, strong": _regression(1.2, 0.7),
}
#: The same, but never used to set a constant.
HELD_OUT: dict[str, Callable[..., Matrix]] = {
    "linked sources only": _channels(0.8, 0, 0),
    "second source only": _channels(0, 0, 0.8),
    "faint copies": _channels(0.06, 0.3, 0.2),
    "clean copies": _channels(0.81, 0.9, 0.9, rank=2),
    "reverse relay": _channels(-0.5, -0.2, 0.4),
    "opposed, tied": _channels(0.6, 0.35, -0.35),
    "independent causes": _channels(0, 0.65, 0.55, rank=2),
    "dense, independent": _regression(0.7, 0),
    "dense, overlapping": _regression(2.5, 2),
}


def roles(sizes: Sizes) -> dict[str, Any]:
    """Return the ``sources`` and ``target`` of columns ordered X0, X1, Y."""
    first, second, target = np.split(np.arange(sum(sizes)), np.cumsum(sizes[:2]))
    return {"sources": (first, second), "target": target}


def true_atoms(cov: Matrix, sizes: Sizes) -> Matrix:
    """Return atoms ``(measure, atom)`` in bits, with rounding errors about zero removed."""
    atoms = atoms_of_factor(np.linalg.cholesky(cov), sizes, MEASURES) / np.log(2)
    return np.where(atoms > 1e-10, atoms, 0.0)


def score(ends: Matrix, truth: Matrix) -> pd.DataFrame:
    """Return the coverage and mean width of intervals ``(repeat, 2, *truth.shape)``, by atom."""
    lower, upper = ends[:, 0], ends[:, 1]
    covered = ((lower <= truth) & (truth <= upper)).mean(axis=0)
    width = (upper - lower).mean(axis=0)
    return pd.DataFrame(
        {"truth": truth.ravel(), "coverage": covered.ravel(), "width": width.ravel()}
    )


def percent(share: float) -> str:
    """Return a share as a whole percentage, rounded down so that it never flatters."""
    return f"{np.floor(100 * share + 1e-9):.0f}%"


def figures(ends: list[Matrix], truth: Matrix, name: str) -> dict[str, str]:
    """Return the lowest and mean coverage over atoms and measures, and the mean width."""
    table = score(np.array(ends), truth)
    cover = f"{percent(table['coverage'].min())} / {percent(table['coverage'].mean())}"
    return {f"{name}: lowest / mean": cover, f"{name}: width": f"{table['width'].mean():.3f}"}
