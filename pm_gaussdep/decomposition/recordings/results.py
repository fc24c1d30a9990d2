"""The result of a surrogate test, with its corrections for testing at many places."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.display import Displayed, Parts
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.types import Floats
from pm_gaussdep.decomposition.core.recordings.clusters import (
    ROUNDING,
    against_largest,
    cluster_masses,
)

_OWN = ("measure", "atom")


@dataclass(frozen=True, repr=False)
class PIDTest(Displayed):
    """Observed atoms beside their distribution under a null; made by `pid_test`.

    Attributes
    ----------
    observed : DataArray
        The plug-in atoms and their sum, ``joint``, at every place: each time point, for instance.
    null : DataArray
        The same for each surrogate, along the dimension ``draw``.
    description : str
        How the surrogates were made.
    cluster : str or None
        The dimension along which places form clusters.

    Examples
    --------
    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> data = np.random.default_rng(0).normal(size=(100, 3))
    >>> test = gd.pid_test(data, sources=(0, 1), target=2, draws=99, progressbar=False)
    >>> list(test.to_dataframe().columns)
    ['observed', 'null_mean', 'excess', 'p_value']
    """

    observed: xr.DataArray
    null: xr.DataArray
    description: str
    cluster: Hashable = None
    _number_format = None

    @property
    def p_value(self) -> xr.DataArray:
        """The share of surrogates, counting the data as one, that reach the observed value.

        With several places it controls the family-wise error over all of them, for each atom:
        the data are compared with each surrogate's largest value, or with its largest cluster.
        """
        if not self._kept:
            return self.p_uncorrected
        statistics = self._statistics()
        if self.cluster is not None:
            statistics = cluster_masses(statistics, self.observed.sizes[self.cluster])[0]
        return self._labelled(against_largest(statistics)).transpose(*self.observed.dims)

    @property
    def p_uncorrected(self) -> xr.DataArray:
        """The p-value of each place by itself."""
        reached = (self.null >= self.observed - ROUNDING).sum("draw")
        return ((1 + reached) / (1 + self.null.sizes["draw"])).drop_attrs(deep=False)

    @property
    def clusters(self) -> pd.DataFrame:
        """One row for each cluster: its atom, ``start``, ``stop``, ``mass`` and ``p_value``.

        A small p-value says that there is an effect in the cluster, and not where it begins.
        """
        if self.cluster is None:
            raise ModelError("There are no clusters: pass cluster='time' to gd.pid_test.")
        masses, labels = cluster_masses(self._statistics(), self.observed.sizes[self.cluster])
        columns = {"label": labels, "mass": masses[0], "p_value": against_largest(masses)}
        found = xr.Dataset({name: self._labelled(values) for name, values in columns.items()})
        table = found.reset_coords(drop=True).to_dataframe()
        others = [dim for dim in (*_OWN, *self._kept[:-1]) if dim in found.dims]
        table = table[table["label"] > 0].reset_index()
        summary = table.groupby([*others, "label"], sort=False).agg(
            start=(self.cluster, "first"),
            stop=(self.cluster, "last"),
            mass=("mass", "first"),
            p_value=("p_value", "first"),
        )
        summary = summary.droplevel("label").reset_index()
        return summary.sort_values(["p_value", "mass"], ascending=[True, False], ignore_index=True)

    def to_dataframe(self) -> pd.DataFrame:
        """Return the observed values, the null's mean, their difference, and the p-values."""
        mean = self.null.mean("draw")
        columns = {"observed": self.observed, "null_mean": mean, "excess": self.observed - mean}
        columns["p_value"] = self.p_value
        if self._kept:
            columns["p_uncorrected"] = self.p_uncorrected
        return xr.Dataset(columns).to_dataframe()

    def _parts(self) -> Parts:
        heading = f"{self.null.sizes['draw']} {self.description}, in {self.observed.attrs['units']}"
        if self.cluster is not None:
            table = self.clusters
            table = table.round(dict.fromkeys(table.select_dtypes("floating"), 4))
            return [f"{heading}; clusters along {self.cluster}", table if len(table) else "None."]
        return [heading, self.to_dataframe().round(4)]

    @property
    def _kept(self) -> list[Hashable]:
        """The dimensions of the places, ending with that of the clusters."""
        kept = [dim for dim in self.observed.dims if dim not in _OWN]
        return sorted(kept, key=lambda dim: dim == self.cluster)

    def _statistics(self) -> Floats:
        """Return the data and then the surrogates, as ``(draw, place, quantity)``."""
        observed = self.observed.transpose(*self._kept, ...)
        both = [observed.to_numpy()[None], self.null.transpose("draw", *observed.dims).to_numpy()]
        places = int(np.prod(observed.shape[: len(self._kept)]))
        return np.concatenate(both).reshape(-1, places, observed.size // places)

    def _labelled(self, values: np.ndarray) -> xr.DataArray:
        model = self.observed.transpose(*self._kept, ...).drop_attrs(deep=False)
        return model.copy(data=values.reshape(model.shape))
