"""Systems of every kind of column, with their exact atoms, and rows of every kind to draw them in.

A system turns standard normal columns into a table. Those columns may be independent, a series or
grouped, which changes how rows depend on each other and leaves each row's distribution alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, stats

import pm_gaussdep as gd
from benchmarks.studies._pid_systems import HELD_OUT, SYSTEMS, Matrix, Sizes, roles

MEASURES = ["idep", "mmi"]
ROWS = ("independent", "skewed", "series", "groups")
ROLES = {"sources": ("a", "b"), "target": "y"}
_AXIS = np.linspace(-11, 11, 177)


class System(NamedTuple):
    """How to make rows from ``width`` normal columns, their roles, and the true atoms in bits."""

    make: Callable[[Matrix], pd.DataFrame]
    width: int
    roles: dict[str, Any]
    truth: Matrix


def _atoms(table: Matrix) -> Matrix:
    found = gd.pid(gd.JointTable(table / table.sum()), sources=(0, 1), target=2, measure=MEASURES)
    return np.where(found > 1e-6, found, 0.0)


def _level(normal: Matrix, shares: Any) -> Any:
    return (stats.norm.cdf(normal)[:, None] > np.cumsum(shares, axis=-1)[..., :-1]).sum(axis=1)


def gaussian(build: Callable[..., Matrix], sizes: Sizes) -> System:
    """Make a system of measurements."""
    cov = build(sizes, np.random.default_rng(0))
    truth, root = gd.pid(cov, measure=MEASURES, **roles(sizes)), np.linalg.cholesky(cov)
    truth = np.where(truth > 1e-10, truth, 0.0)
    return System(lambda u: pd.DataFrame(u @ root.T), sum(sizes), roles(sizes), truth)


def cells(where: str, shares: Any, means: Any, spreads: Any = 1, links: Any = 0) -> System:
    """Make one category, ``where``, and two measurements that are normal in each of its levels."""
    count, others = len(shares), [name for name in "aby" if name != where]
    means, spreads = (np.broadcast_to(k, (count, 2)) for k in (means, spreads))
    links = np.broadcast_to(links, count)

    def make(u: Matrix) -> pd.DataFrame:
        k = _level(u[:, 0], shares)
        noise = np.column_stack(
            [u[:, 1], links[k] * u[:, 1] + np.sqrt(1 - links[k] ** 2) * u[:, 2]]
        )
        values = pd.DataFrame(means[k] + spreads[k] * noise, columns=others)
        return values.assign(**{where: pd.Categorical(k)})

    grid = np.stack(np.meshgrid(_AXIS, _AXIS, indexing="ij"), axis=-1)
    table = [
        share * stats.multivariate_normal(mean, np.outer(s, s) * [[1, r], [r, 1]]).pdf(grid)
        for share, mean, s, r in zip(shares, means, spreads, links, strict=True)
    ]
    return System(make, 3, ROLES, _atoms(np.moveaxis(table, 0, "aby".index(where))))


def table(shares: Matrix, counts: bool = False) -> System:
    """Make three categories from their probabilities. With ``counts`` the sources are numbers."""
    shares = shares / shares.sum() + 1e-300

    def make(u: Matrix) -> pd.DataFrame:
        y = _level(u[:, 0], shares.sum(axis=(0, 1)))
        a = _level(u[:, 1], (shares.sum(axis=1) / shares.sum(axis=(0, 1))).T[y])
        b = _level(u[:, 2], (shares / shares.sum(axis=1, keepdims=True))[a, :, y])
        kinds = dict.fromkeys("y" if counts else "aby", "category")
        return pd.DataFrame({"a": a, "b": b, "y": y}).astype(kinds)

    return System(make, 3, ROLES, _atoms(shares))


def poisson(first: Any, second: Any) -> System:
    """Make two neurons with these rates in equally common classes."""
    one, other = (stats.poisson.pmf(np.arange(70)[:, None], rates) for rates in (first, second))
    return table(one[:, None] * other, counts=True)


def copies(levels: int, first: float, second: float) -> System:
    """Make two sources that each copy the target, or else take a random level."""
    one, other = (kept * np.eye(levels) + (1 - kept) / levels for kept in (first, second))
    return table(one[:, None] * other)


def gate(rule: Callable[..., Any], levels: int, kept: float) -> System:
    """Make a target that follows a rule of two independent sources, or else is random."""
    a, b, y = np.indices((levels,) * 3)
    return table(kept * (rule(a, b) == y) + (1 - kept) / levels)


def _tuning(count: int, best: float, low: float, high: float) -> Matrix:
    return low + (high - low) * np.exp(2 * np.cos(2 * np.pi * np.arange(count) / count - best) - 2)


def _random(shape: tuple[int, ...], seed: int) -> System:
    return table(np.random.default_rng(seed).gamma(2, size=shape))


def development() -> dict[str, dict[str, System]]:
    """Return the systems on which the method was developed, for each kind of column."""
    half, third = [0.5] * 2, [1 / 3] * 3
    scalars = ("independent", "relay", "noisy copies", "tied synergy", "suppressor")
    blocks = ("independent", "noisy copies", "one channel", "dense, strong")
    return {
        "measurements": {name: gaussian(SYSTEMS[name], (1, 1, 1)) for name in scalars},
        "blocks": {name: gaussian(SYSTEMS[name], (3, 2, 2)) for name in blocks},
        "a class target": {
            "nothing": cells("y", third, 0, 1, 0.4),
            "tied": cells("y", half, [[0, 0], [1.2, 1.2]]),
            "far apart": cells("y", half, [[-2, -2], [2, 2]]),
            "unequal spread": cells("y", half, [[0, 0], [0.8, 0.5]], [[1, 1], [2, 1.5]], [0, 0.6]),
            "five classes": cells("y", [0.2] * 5, np.outer(range(-2, 3), [0.7, 0.2]), 1, -0.3),
        },
        "a category as a source": {
            "nothing": cells("a", half, 0),
            "strong": cells("a", [0.7, 0.3], [[0, -2], [0, 2]], 1, 0.6),
            "opposed slopes": cells("a", half, 0, 1, [0.6, -0.6]),
            "relay": cells("a", third, np.outer([-1, 0, 1], [1, 0.6]), 1, 0.6),
        },
        "categories": {
            "nothing": copies(3, 0, 0),
            "tied copies": copies(2, 0.6, 0.6),
            "nearly a copy": copies(3, 0.93, 0.4),
            "and": gate(np.minimum, 2, 1),
            "noisy xor": gate(np.not_equal, 2, 0.8),
            "random": _random((4, 3, 3), 0),
        },
        "counts": {
            "nothing": poisson([0.4, 0.4], [3, 3]),
            "sparse": poisson([0.1, 0.8], [0.1, 0.5]),
            "sharp tuning": poisson(_tuning(4, 0, 0.1, 4), _tuning(4, 1.5, 0.1, 4)),
            "high rates": poisson([10, 15, 22], [20, 14, 20]),
        },
    }


def held_out() -> dict[str, dict[str, System]]:
    """Return systems on which nothing was developed."""
    half, third = [0.5] * 2, [1 / 3] * 3
    scalars = ("linked sources only", "reverse relay", "opposed, tied", "independent causes")
    blocks = ("second source only", "faint copies", "dense, independent")
    return {
        "measurements": {name: gaussian(HELD_OUT[name], (1, 1, 1)) for name in scalars},
        "blocks": {name: gaussian(HELD_OUT[name], (2, 3, 2)) for name in blocks},
        "a class target": {
            "one source": cells("y", [0.35, 0.65], [[0, 0], [2, 0]]),
            "tied, shared noise": cells("y", third, np.outer([-1, 0, 1], [0.8, 0.8]), 1, 0.5),
            "spread alone": cells("y", half, 0, [[0.7, 1], [1.6, 1.5]], [0.3, -0.3]),
        },
        "a category as a source": {
            "says nothing": cells("b", third, 0, 1, 0.5),
            "shifts both": cells("b", half, [[0, 0], [1, -1.5]], 1, 0.3),
            "gain": cells("b", [0.6, 0.4], [[0, 0], [0, 1]], [[1, 1], [1, 1.8]], [0.1, 0.75]),
        },
        "categories": {
            "one copy": copies(2, 0.7, 0),
            "tied copies": copies(3, 0.5, 0.5),
            "noisy maximum": gate(np.maximum, 3, 0.8),
            "random": _random((2, 4, 3), 1),
        },
        "counts": {
            "one neuron": poisson([1, 1, 1], [0.5, 2, 4]),
            "tied": poisson([0.3, 1.5], [0.3, 1.5]),
            "broad tuning": poisson(_tuning(5, 1, 4, 12), _tuning(5, 3, 1, 5)),
        },
    }


def draw(system: System, kind: str, rows: int, rng: np.random.Generator) -> dict[str, Any]:
    """Return the arguments ``data`` and ``groups`` for rows of one kind."""
    u, groups = rng.normal(size=(rows + 50, system.width)), None
    if kind == "series":
        u = signal.lfilter([np.sqrt(1 - 0.8**2)], [1, -0.8], u, axis=0)
    elif kind == "groups":  # 25 of them, which hold 40% of the variance
        groups = np.arange(rows) * 25 // rows
        u[50:] = np.sqrt(0.4) * u[groups] + np.sqrt(0.6) * u[50:]
    data = system.make(u[50:])
    if kind == "skewed":  # lognormal and heavy-tailed by turns, with a wild value in 250 rows
        for number, name in enumerate(data.select_dtypes(float)):
            data[name] = (np.sinh if number % 2 else np.exp)(1.5 * data[name])
            data.loc[rng.choice(rows, rows // 750 + (rows >= 250)), name] = 1e9
    return {"data": data, "groups": groups}
