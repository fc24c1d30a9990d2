"""The model for margins that the user gives, where there are no data.

Finite margins give the exact joint distribution (Appendix B of Sei and Yano), and any margins give
simulated rows (their Remark 5).
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from pm_gaussdep._shared.column import as_series, real_array
from pm_gaussdep._shared.containers import read_observations
from pm_gaussdep._shared.display import Displayed, Parts
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import join_labels, storable_values
from pm_gaussdep._shared.limits import Limit, check_count
from pm_gaussdep._shared.results import nats_per
from pm_gaussdep._shared.types import Floats, RandomSeed, TableLike, ValuesLike
from pm_gaussdep.mininfo.newton import inverse
from pm_gaussdep.mininfo.scores import Scores
from pm_gaussdep.mininfo.sinkhorn import Mixture, margins_of, overlaps, spread
from pm_gaussdep.mininfo.statistics import Statistics, table_for
from pm_gaussdep.mininfo.swaps import draw_arrangement
from pm_gaussdep.mininfo.terms import TermsLike, term_values


@dataclass(frozen=True, repr=False, eq=False)
class MinInfoJoint(Displayed):
    """The distribution p(x) = exp(θ·h(x) - Σ aᵢ(xᵢ) - ψ) Π rᵢ(xᵢ), from ``gd.mininfo_joint``.

    Attributes
    ----------
    probability : DataArray
        p, with one dimension for each variable.
    adjusting : dict of Series
        The adjusting functions aᵢ, each with mean 0 under its margin, in nats.
    potential : float
        ψ, in nats.
    mean : Series
        The mean of each term, which is the gradient of ψ.
    fisher_information : DataFrame
        The information about θ in one row, which is the Hessian of ψ.
    total_correlation : float
        θ·mean - ψ, in ``units``.
    units : str
        ``"bits"`` or ``"nats"``.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> coin = {0: 0.5, 1: 0.5}
    >>> joint = gd.mininfo_joint({"x": coin, "y": coin}, "pairs", [0.0])
    >>> joint.to_dataframe()["probability"].round(3).tolist()
    [0.25, 0.25, 0.25, 0.25]
    """

    probability: xr.DataArray
    adjusting: dict[Hashable, pd.Series]
    potential: float
    mean: pd.Series
    fisher_information: pd.DataFrame
    total_correlation: float
    units: str

    def to_dataframe(self) -> pd.DataFrame:
        """Return the probability of each combination of values."""
        return self.probability.to_dataframe()

    def correlation(self, first: Hashable, second: Hashable) -> float:
        """Return the Pearson correlation of two numeric variables."""
        table = self.to_dataframe().reset_index()
        cov = np.cov(table[first], table[second], aweights=table["probability"], ddof=0)
        return float(cov[0, 1] / math.sqrt(cov[0, 0] * cov[1, 1]))

    def _parts(self) -> Parts:
        sizes = " by ".join(f"{size} ({dim})" for dim, size in self.probability.sizes.items())
        return [
            f"Minimum information distribution, {sizes}\n"
            f"  total correlation: {self.total_correlation:.4g} {self.units}\n"
            f"  potential: {self.potential:.4g}",
            self.mean.to_frame(),
        ]


def mininfo_joint(
    margins: Mapping[Hashable, ValuesLike],
    terms: TermsLike,
    theta: ValuesLike,
    *,
    reference: Mapping[Hashable, Hashable] | None = None,
    copula: bool | None = None,
    units: str = "bits",
) -> MinInfoJoint:
    """Find the joint distribution with given finite margins and dependence.

    Parameters
    ----------
    margins : dict
        For each variable, its probabilities: a dict or Series indexed by the values, or a list for
        the values 0, 1, ... They are scaled to sum to 1, so counts or a truncated mass function
        will do. See the [limits](limits.md) on size.
    terms : list, dict or "pairs"
        As for ``gd.Statistics``.
    theta : array_like, dict or Series
        One parameter for each term.
    reference, copula : optional
        As for ``gd.Statistics``. Normal scores are those of the margins.
    units : {"bits", "nats"}
        Of the total correlation.

    Returns
    -------
    MinInfoJoint

    Examples
    --------
    The largest correlation of Poisson variables with means 1 and 2 is about 0.94.

    >>> from scipy import stats
    >>> import pm_gaussdep as gd
    >>> margins = {"x": stats.poisson.pmf(range(21), 1), "y": stats.poisson.pmf(range(21), 2)}
    >>> round(gd.mininfo_joint(margins, [("x", "y")], [10]).correlation("x", "y"), 2)
    0.94
    """
    per_unit = nats_per(units)
    masses = {name: _read_margin(name, margin) for name, margin in margins.items()}
    shape = [len(mass) for mass in masses.values()]
    remedy = "Use coarser margins, or gd.simulate_mininfo."
    Limit.MARGIN_VALUES.check(sum(shape), remedy)
    rows = np.arange(max([*shape, len(shape) + 1]))  # never square, like a covariance
    listing = {name: mass.index[rows % len(mass)] for name, mass in masses.items()}
    statistics = Statistics(listing, terms, reference=reference, copula=copula, columns=[*masses])
    own = table_for(statistics)
    Limit.CELLS.check(math.prod(shape) * own.n_terms, remedy, "× terms")
    theta = term_values(theta, own.labels, "theta")
    targets = [mass.to_numpy() for mass in masses.values()]
    scores = {
        slot: Scores.of(levels, np.bincount(codes[: shape[slot]], targets[slot]))
        for slot, (levels, codes) in own.ranked.items()
    }
    cells = own.arrange(np.indices(shape, dtype=np.int32).reshape(len(shape), -1))
    h = own.with_values(own.values, scores).terms_at(cells)

    energy = (theta @ h).reshape(shape)
    # An additive part would only slow the scaling down, so it goes straight into the aᵢ.
    additive = [sums * len(sums) / energy.size for sums in margins_of(energy)]
    interaction = energy - spread(additive)
    added, probability = Mixture(np.ones(1), [interaction[None]], targets).balance(None, 1e-10)
    parts = np.split(added, np.cumsum(shape)[:-1])
    parts[0] = parts[0] - logsumexp(interaction + spread(parts))
    raw = [np.log(r) + m - a for r, m, a in zip(masses.values(), additive, parts, strict=True)]
    levels = [target @ a for target, a in zip(targets, raw, strict=True)]

    index = pd.Index(own.labels, name="term")
    mean, potential = h @ probability.ravel(), float(sum(levels))
    coords = [(name, storable_values(mass.index)) for name, mass in masses.items()]
    return MinInfoJoint(
        probability=xr.DataArray(probability, coords, name="probability"),
        adjusting={k: (a - b).rename(k) for k, a, b in zip(masses, raw, levels, strict=True)},
        potential=potential,
        mean=pd.Series(mean, index=index, name="mean"),
        fisher_information=pd.DataFrame(_fisher_information(h, probability), index, index),
        total_correlation=max(float(theta @ mean) - potential, 0.0) / per_unit,
        units=units,
    )


def _fisher_information(h: Floats, joint: Floats) -> Floats:
    """Return the covariance of what an additive function leaves of the rows of h (Lemma S.7)."""
    cross = np.array([np.concatenate(margins_of(term.reshape(joint.shape) * joint)) for term in h])
    fitted, splits = cross @ inverse(overlaps(joint)), np.cumsum(joint.shape)[:-1]
    residual = h - [spread(np.split(row, splits)).ravel() for row in fitted]
    return (residual * joint.ravel()) @ residual.T


def _read_margin(name: Hashable, margin: Any) -> pd.Series:
    """Return the probability of each value, scaled to sum to 1."""
    if hasattr(margin, "rvs"):
        raise ModelError(
            f"The margin of {name!r} must be finite: list its probabilities, as "
            "distribution.pmf(range(21)) does, or use gd.simulate_mininfo."
        )
    if isinstance(margin, xr.DataArray | Mapping):
        margin = margin.to_series() if isinstance(margin, xr.DataArray) else pd.Series(margin)
    labels = margin.index if isinstance(margin, pd.Series) else None
    mass = pd.Series(real_array(f"The margin of {name!r}", margin), labels)
    if len(bad := mass.index[~(np.isfinite(mass) & (mass > 0)) | mass.index.duplicated()]):
        raise DataError(
            f"The margin of {name!r} must give each value one positive probability, and does not "
            f"for {join_labels(bad)}. Leave out values that cannot occur."
        )
    return (mass / mass.sum()).rename_axis(None)


def simulate_mininfo(
    margins: TableLike,
    terms: TermsLike,
    theta: ValuesLike,
    n: int,
    *,
    population: int | None = None,
    random_seed: RandomSeed = None,
    **options: Any,
) -> pd.DataFrame:
    """Draw a table with given margins and dependence.

    A population is drawn from each margin on its own, rearranged at θ until its chain has
    settled, and then sampled. The rows follow the model exactly only in the limit of a large
    population; the error is of the order of 1/population.

    Parameters
    ----------
    margins : dict or table
        For each column: a frozen SciPy distribution, a function ``f(rng, size)``, or values to
        resample. A table gives values for each of its columns. A margin with several numbers to a
        draw, or that is itself a table, is a vector-valued variable.
    terms : list, dict or "pairs"
        As for ``gd.Statistics``.
    theta : array_like, dict or Series
        One parameter for each term.
    n : int
        Rows to return.
    population : int, optional
        Rows to rearrange. The default is the larger of ``n`` and 1,000.
    random_seed : int or Generator, optional
        Seed.
    **options
        Passed to ``gd.Statistics``, such as ``reference``.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> from scipy import stats
    >>> import pm_gaussdep as gd
    >>> margins = {"x": stats.beta(10, 10), "y": stats.poisson(3)}
    >>> ratio = {"ratio": lambda x, y: x / (1 + y)}
    >>> data = gd.simulate_mininfo(margins, ratio, [100], 200, random_seed=1)
    >>> bool(data["x"].corr(data["y"]) < -0.4)
    True
    """
    n, rng = check_count("n", n, 1, Limit.ROWS), np.random.default_rng(random_seed)
    size = max(n, 1000) if population is None else population
    size = check_count("population", size, max(n, 2), Limit.ROWS)
    if not isinstance(margins, Mapping):
        margins = dict(read_observations(margins, "margins").to_frame().items())
    Limit.ARRAY.check(size * len(margins), "Draw fewer rows.", "rows × margins")
    drawn = {name: _draw_margin(name, margin, size, rng) for name, margin in margins.items()}
    columns = {label: column for own in drawn.values() for label, column in own.items()}
    vectors = {name: list(own) for name, own in drawn.items() if name not in own}
    statistics = Statistics(columns, terms, vectors=vectors, columns=list(columns), **options)
    table = table_for(statistics)
    rows = draw_arrangement(table, term_values(theta, table.labels, "theta"), rng)
    return statistics.decode(table.arrange(rows[:, rng.choice(table.n_rows, n, replace=False)]))


def _draw_margin(name: Hashable, margin: Any, size: int, rng: np.random.Generator) -> pd.DataFrame:
    """Return ``size`` independent values of a variable, in one column or in a vector's."""
    has_rvs = hasattr(margin, "rvs")
    if drawn := has_rvs or callable(margin):
        margin = margin.rvs(size=size, random_state=rng) if has_rvs else margin(rng, size)
    if np.ndim(margin) != 2:
        margin = as_series(margin, f"The margin of {name!r}").to_frame(name)
    elif not isinstance(margin, pd.DataFrame):
        margin = pd.DataFrame(margin).rename(columns=lambda i: f"{name}[{i}]")
    if not len(margin) or (drawn and len(margin) != size):
        raise ModelError(f"The margin of {name!r} gave {len(margin)} values, not {size}.")
    rows = np.arange(size) if drawn else rng.integers(len(margin), size=size)
    return margin.take(rows).reset_index(drop=True)
