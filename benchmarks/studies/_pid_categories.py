"""Systems with a target of categories, in two sets: one to set constants on, one to report on."""

import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

import pm_gaussdep as gd
from benchmarks.studies._pid_systems import Matrix
from pm_gaussdep.decomposition import categorical, joint_table, mixtures
from pm_gaussdep.decomposition.atoms import Informations, form_atoms

MEASURES = ("idep", "mmi")
DRAWS = 500
type Generator = np.random.Generator


class Mixture(NamedTuple):
    """Classes with Gaussian sources; the first ``first`` columns are the first source."""

    shares: Matrix
    means: Matrix
    cov: Matrix
    first: int


class Cell(NamedTuple):
    """One system at one size, with its true atoms and the uncalibrated draws of every repeat."""

    system: str
    classes: int
    rows: int
    truth: Matrix
    draws: categorical.ClassDraws | categorical.TableDraws


def _shares(count: int, ratio: float) -> Matrix:
    """Return shares that fall evenly on a log scale, the largest ``ratio`` times the smallest."""
    return softmax(np.linspace(0, -np.log(ratio), count))


def _mixture(
    one: float, other: float, within: float, ratio: float = 1, *, kind: str = "line", width: int = 1
) -> Callable[[int, Generator], Mixture]:
    """Make sources whose class means have these spreads, and whose noise has this correlation.

    The means lie on one ``line``, or at ``random``; in a ``relay`` the second source hears of the
    class only through the first.
    """

    def build(count: int, rng: Generator) -> Mixture:
        pattern = rng.normal(size=(count, 2 * width))
        if kind == "line":
            pattern = np.outer(np.arange(count), np.ones(2 * width))
        pattern = (pattern - pattern.mean(axis=0)) / pattern.std(axis=0) / np.sqrt(width)
        means = pattern * np.repeat([one, other], width)
        if kind == "relay":
            means[:, width:] = within * means[:, :width]
        cov = np.kron([[1, within], [within, 1]], np.eye(width))
        return Mixture(_shares(count, ratio), means, cov, width)

    return build


def _channel(count: int, error: float, rng: Generator | None = None) -> Matrix:
    """Return p(output | input): a copy, but for errors that are uniform or, with rng, uneven."""
    noise = np.full((count, count), 1 / count) if rng is None else rng.dirichlet([1] * count, count)
    return (1 - error) * np.eye(count) + error * noise


def _copies(one: float, other: float, ratio: float = 1, *, uneven: bool = False) -> Callable:
    """Make independent noisy copies of the target; an error of 1 says nothing."""

    def build(count: int, rng: Generator) -> Matrix:
        first, second = (_channel(count, e, rng if uneven else None) for e in (one, other))
        return np.einsum("y,ya,yb->aby", _shares(count, ratio), first, second)

    return build


def _gate(rule: Callable, error: float, coupling: float = 0, ratio: float = 1) -> Callable:
    """Make a noisy function of two sources, which are tied in the share ``coupling``."""

    def build(count: int, rng: Generator) -> Matrix:
        shares = _shares(count, ratio)
        sources = (1 - coupling) * np.outer(shares, shares) + coupling * np.diag(shares)
        outcome = rule(*np.indices((count, count)), count)
        return sources[..., None] * _channel(count, error)[outcome]

    return build


def _random(concentration: float, levels: int | None = None) -> Callable:
    """Draw a table from a Dirichlet distribution; the sources have ``levels`` if given."""

    def build(count: int, rng: Generator) -> Matrix:
        shape = (levels or count, levels or count, count)
        return rng.dirichlet([concentration] * int(np.prod(shape))).reshape(shape)

    return build


def _pairwise(strength: float) -> Callable:
    """Make a table with random interactions of every pair, and none of all three."""

    def build(count: int, rng: Generator) -> Matrix:
        ab, ay, by = strength * rng.normal(size=(3, count, count))
        return softmax(ab[:, :, None] + ay[:, None] + by)

    return build


SYSTEMS: dict[str, dict[str, dict[str, Callable]]] = {
    "classes": {
        "tuning": {
            "nothing": _mixture(0, 0, 0.3),
            "one source": _mixture(0.7, 0, 0, 3),
            "relay": _mixture(0.8, 0, 0.6, kind="relay"),
            "equal copies": _mixture(0.6, 0.6, 0),
            "suppressor": _mixture(0.5, 0, 0.7, 4),
            "weak": _mixture(0.3, 0.2, -0.3, 2, kind="random"),
            "nearly separate": _mixture(2.5, 2.5, 0.2, kind="random"),
            "blocks": _mixture(0.9, 0.7, 0.4, 3, kind="random", width=3),
            "empty blocks": _mixture(0.4, 0, 0, kind="random", width=4),
        },
        "report": {
            "nothing, unequal": _mixture(0, 0, -0.6, 6),
            "nothing, blocks": _mixture(0, 0, 0.2, width=3),
            "one strong source": _mixture(0, 1.5, 0, kind="random"),
            "relay, blocks": _mixture(1.2, 0, 0.8, 2, kind="relay", width=2),
            "independent noise": _mixture(1.0, 0.8, 0, 5, kind="random"),
            "tied, shared noise": _mixture(0.9, 0.9, 0.5, 2),
            "tied, opposed noise": _mixture(0.4, 0.4, -0.5),
            "suppressor, blocks": _mixture(0, 0.6, 0.8, kind="random", width=2),
            "nearly separate, line": _mixture(2, 2, 0),
            "separate, unequal": _mixture(4, 3, -0.2, 4, kind="random", width=2),
            "wide blocks": _mixture(0.8, 1.1, 0.3, 2, kind="random", width=5),
        },
    },
    "tables": {
        "tuning": {
            "nothing": _copies(1, 1),
            "one source": _copies(0.5, 1, 3),
            "equal copies": _copies(0.4, 0.4),
            "clean copies": _copies(0.05, 0.2, 2, uneven=True),
            "relay": _gate(lambda a, b, k: a, 0.3, 0.6),
            "sum, noisy": _gate(lambda a, b, k: (a + b) % k, 0.3),
            "least": _gate(lambda a, b, k: np.minimum(a, b), 0),
            "random": _random(1),
            "pairwise": _pairwise(1),
        },
        "report": {
            "nothing, unequal": _gate(lambda a, b, k: a, 1, 0.3, 5),
            "one clean source": _copies(1, 0.1),
            "unequal copies": _copies(0.3, 0.6, 6, uneven=True),
            "nearly separate": _copies(0.03, 0.03),
            "relay, unequal": _gate(lambda a, b, k: b, 0.5, 0.8, 3),
            "sum, exact": _gate(lambda a, b, k: (a + b) % k, 0),
            "mean, coupled": _gate(lambda a, b, k: (a + b) // 2, 0.15, 0.3),
            "greatest, noisy": _gate(lambda a, b, k: np.maximum(a, b), 0.1, 0, 2),
            "random, sparse": _random(0.3),
            "random, three levels": _random(2, 3),
            "pairwise, weak": _pairwise(0.5),
        },
    },
}


def mixture_atoms(system: Mixture) -> Matrix:
    """Return the true atoms ``(measure, atom)`` in bits."""
    gaps, root = (system.means[1:] - system.means[0]).T, np.linalg.cholesky(system.cov)
    left = mixtures.log_shares_left(root, gaps, system.shares, system.first, 2**15)
    first, second, joint, m7 = -joint_table.entropy(system.shares, 1) * np.expm1(left)
    if not system.cov[: system.first, system.first :].any():
        m7 = joint
    if np.allclose(np.linalg.solve(system.cov, gaps)[system.first :], 0):
        joint = first  # as it is exactly; the two integrals have different errors
    if np.allclose(np.linalg.solve(system.cov, gaps)[: system.first], 0):
        joint = second
    atoms = form_atoms(Informations(first, second, joint, first + second - m7, 0), MEASURES)
    return atoms / np.log(2)


def sample_mixture(system: Mixture, rows: int, rng: Generator) -> tuple[Matrix, Matrix]:
    """Return the sources and the class of each row."""
    labels = rng.choice(len(system.shares), rows, p=system.shares)
    noise = rng.normal(size=(rows, len(system.cov))) @ np.linalg.cholesky(system.cov).T
    return system.means[labels] + noise, labels


def _draw_mixture(system: Mixture, rows: int, rng: Generator) -> categorical.ClassDraws:
    sources, labels = sample_mixture(system, rows, rng)
    levels, counts = np.unique(labels, return_counts=True)
    indicators = labels[:, None] == levels[1:]
    factor = np.linalg.cholesky(np.corrcoef(np.hstack([sources, indicators]).T))
    classes = mixtures.Classes(counts.astype(float), indicators.std(axis=0), rows - len(levels))
    sizes = (system.first, len(system.cov) - system.first, len(levels) - 1)
    return categorical.draw_classes(factor, sizes, classes, DRAWS, rng)


def _draw_table(table: Matrix, rows: int, rng: Generator) -> categorical.TableDraws:
    counts = rng.multinomial(rows, table.ravel()).reshape(table.shape).astype(float)
    seen = [counts.sum(axis=others) > 0 for others in ((1, 2), (0, 2), (0, 1))]
    return categorical.draw_tables(counts[np.ix_(*seen)][None], 1.0, DRAWS, rng)


def _system(
    kind: str, purpose: str, name: str, count: int, rows: int
) -> tuple[Mixture | Matrix, Generator]:
    systems = SYSTEMS[kind][purpose]
    rng = np.random.default_rng([len(purpose), list(systems).index(name), count, rows])
    return systems[name](count, rng), rng


def share_warned(kind: str, name: str, count: int, rows: int, measure: str, repeats: int) -> float:
    """Return the share of samples of a system for which `pid_posterior` doubts its intervals."""
    system, rng = _system(kind, "report", name, count, rows)
    warned = 0
    options = {"target": "y", "measure": measure, "draws": 1, "autocorrelation": "ignore"}
    for _ in range(repeats):
        if isinstance(system, Mixture):
            values, labels = sample_mixture(system, rows, rng)
            data = pd.DataFrame(values).assign(y=pd.Categorical(labels))
            sources = np.split(np.arange(len(system.cov)), [system.first])
        else:
            codes = np.unravel_index(rng.choice(system.size, rows, p=system.ravel()), system.shape)
            data = pd.DataFrame(dict(zip("aby", codes, strict=True)), dtype="category")
            sources = ["a", "b"]
        try:
            with warnings.catch_warnings(record=True, action="always") as seen:
                gd.pid_posterior(data, sources=sources, **options)
            warned += any(one.category is gd.ReliabilityWarning for one in seen)
        except gd.DataError:  # a rare level did not occur, and left a column constant
            warned += 1
    return warned / repeats


def cells(kind: str, purpose: str, grid: list[tuple[int, int, int]]) -> Iterator[Cell]:
    """Yield each system of a set, for each number of classes, of rows and of repeats."""
    for name in SYSTEMS[kind][purpose]:
        for count, rows, repeats in grid:
            system, rng = _system(kind, purpose, name, count, rows)
            if kind == "classes":
                truth, draw = mixture_atoms(system), _draw_mixture
            else:
                truth = joint_table.table_atoms(system[None], MEASURES) / np.log(2)
                draw = _draw_table
            found = [draw(system, rows, rng) for _ in range(repeats)]
            fields = zip(*found, strict=True)
            stacked = type(found[0])(*(np.stack(field, axis=-2) for field in fields))
            yield Cell(name, count, rows, np.where(truth > 1e-9, truth, 0), stacked)


def intervals(cell: Cell, *, calibrated: bool = True) -> Matrix:
    """Return 90% intervals ``(repeat, 2, measure, atom)``, in bits."""
    rng = np.random.default_rng(0)
    if isinstance(cell.draws, categorical.ClassDraws):
        plain, calibrate = categorical.class_informations, categorical.calibrate_classes
    else:
        plain, calibrate = categorical.table_draw_informations, categorical.calibrate_tables
    found = calibrate(cell.draws, rng) if calibrated else plain(cell.draws)
    ordered = np.sort(np.moveaxis(form_atoms(found, MEASURES), 1, -1))
    ends = np.moveaxis(ordered[..., [DRAWS // 20, -1 - DRAWS // 20]], -1, 1) / np.log(2)
    return ends + np.reshape([-1e-9, 1e-9], (2, 1, 1))  # an end may be the truth, up to rounding
