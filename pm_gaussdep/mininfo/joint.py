"""The model's joint distribution for finite margins, by Sinkhorn scaling (Appendix B)."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.display import Displayed, Parts
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.options import check_limit, nats_per
from pm_gaussdep._shared.tables.columns import real_array
from pm_gaussdep._shared.types import ValuesLike
from pm_gaussdep.mininfo.core.arrangements import Table
from pm_gaussdep.mininfo.core.sinkhorn import fisher_information, sinkhorn
from pm_gaussdep.mininfo.inputs.options import term_vector
from pm_gaussdep.mininfo.inputs.terms import TermsLike
from pm_gaussdep.mininfo.statistics import Statistics, table_for

MAX_GRID = 20_000_000
MAX_VALUES = 2000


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
    units: str = "bits",
) -> MinInfoJoint:
    """Find the joint distribution with given finite margins and dependence.

    Parameters
    ----------
    margins : dict
        For each variable, its probabilities: a dict or Series indexed by the values, or a list for
        the values 0, 1, ... They are scaled to sum to 1, so counts or a truncated mass function
        will do. The limits are 2,000 values in all margins, and 20 million for cells × terms.
    terms : list, dict or "pairs"
        As for ``gd.Statistics``.
    theta : array_like, dict or Series
        One parameter for each term.
    reference : dict, optional
        Reference levels, as for ``gd.Statistics``.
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
    check_limit("values in all the margins", sum(shape), MAX_VALUES, remedy)
    rows = np.arange(max([*shape, len(shape) + 1]))  # never square, like a covariance
    listing = {name: mass.index[rows % len(mass)] for name, mass in masses.items()}
    own = table_for(Statistics(listing, terms, reference=reference, columns=list(masses)))
    check_limit("cells times terms", math.prod(shape) * own.n_terms, MAX_GRID, remedy)
    theta = term_vector(theta, own.labels, "theta")
    table = Table(own.layout, own.terms, own.values, centred=False)
    h = table.evaluate(np.indices(shape, dtype=np.int32).reshape(len(shape), -1))

    targets = [mass.to_numpy() for mass in masses.values()]
    log_scalings, probability = sinkhorn((theta @ h).reshape(shape), targets)
    raw = [np.log(target) - own for target, own in zip(targets, log_scalings, strict=True)]
    levels = [target @ a for target, a in zip(targets, raw, strict=True)]

    index = pd.Index(table.labels, name="term")
    mean, potential = h @ probability.ravel(), float(sum(levels))
    coords = [(name, mass.index) for name, mass in masses.items()]
    return MinInfoJoint(
        probability=xr.DataArray(probability, coords, name="probability"),
        adjusting={
            name: pd.Series(a - level, index=mass.index, name=name)
            for (name, mass), a, level in zip(masses.items(), raw, levels, strict=True)
        },
        potential=potential,
        mean=pd.Series(mean, index=index, name="mean"),
        fisher_information=pd.DataFrame(fisher_information(h, probability), index, index),
        total_correlation=max(float(theta @ mean) - potential, 0.0) / per_unit,
        units=units,
    )


def _read_margin(name: Hashable, margin: Any) -> pd.Series:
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
