"""θ as one vector or a batch of draws, and the table that a posterior was fitted to."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.ordering import in_order, is_counter
from pm_gaussdep._shared.tables.columns import real_array
from pm_gaussdep._shared.types import Draws, Floats, ValuesLike
from pm_gaussdep.mininfo.core.arrangements import Table
from pm_gaussdep.mininfo.inputs.options import in_term_order, product_spelling, terms_last

_BATCH = ("chain", "draw", "sample")


def read_draws(theta: ValuesLike, terms: Sequence[str], dim: str) -> xr.DataArray:
    """Return θ with the dimension ``dim``, after ``draw`` or ``chain`` and ``draw`` in a batch."""
    if is_tensor(theta):
        raise ModelError(
            "theta must be numbers. Sample first, and use MinInfoModel.from_posterior."
        )
    coords: dict[str, object] = {dim: list(terms)}
    if isinstance(theta, xr.DataArray):
        theta = _sort_dims(theta, terms, dim)
        coords |= {d: theta[d].to_numpy() for d in _BATCH[:2] if d in theta.dims}
    if isinstance(theta, xr.DataArray | pd.DataFrame):
        theta = in_order("theta", terms_last(theta, terms), terms, product_spelling)
    elif isinstance(theta, Mapping):
        each = [real_array("theta", own) for own in in_term_order(theta, terms, "theta")]
        theta = np.stack(np.broadcast_arrays(*each), axis=-1)
    values = np.array(real_array("theta", in_term_order(theta, terms, "theta")), ndmin=1)
    if values.shape[-1] != len(terms) or values.ndim > 3 or not values.size:
        raise ModelError(
            f"theta must hold one number for each of the {len(terms)} terms {join_labels(terms)}, "
            f"after any axes for chains and draws; its shape is {values.shape}."
        )
    if not np.isfinite(values).all():
        raise ModelError("theta must be finite, and holds a missing or infinite value.")
    dims = (*_BATCH[3 - values.ndim : 2], dim)
    counters = {d: np.arange(size) for d, size in zip(dims, values.shape, strict=True)}
    return xr.DataArray(values, {d: coords.get(d, counters[d]) for d in dims}, dims, name="theta")


def _sort_dims(theta: xr.DataArray, terms: Sequence[str], dim: str) -> xr.DataArray:
    """Put the terms last, refusing dimensions over which it would be wrong to average."""
    if set(theta.dims) <= set(_BATCH):
        theta = theta.expand_dims(dim)
    theta = theta.transpose(*_BATCH, ..., dim, missing_dims="ignore")
    own = terms_last(theta, terms)
    assert isinstance(own, xr.DataArray)
    if extra := [d for d in own.dims[:-1] if d not in _BATCH and not is_counter(d)] or [
        d for d in own.dims[:-1] if d not in _BATCH and set(own.dims) & set(_BATCH)
    ]:
        raise ModelError(
            f"theta has the dimension {extra[0]!r} beside its draws and terms. A model describes "
            f"one table: choose its θ with .sel({extra[0]}=...), and give that table as data=."
        )
    return own


def fitted_table(idata: Draws, table: Table) -> Floats | None:
    """Return the encoded table that ``gd.MinInfo`` observed, if the draws record one."""
    root = idata.root if isinstance(idata, xr.DataTree) else None
    if root is None or "observed_data" not in root.children:
        return None
    labels, counters = table.layout.labels, list(range(table.values.shape[1]))
    labelled, bare = (
        [
            variable.to_numpy()
            for variable in root["observed_data"].data_vars.values()
            if variable.ndim == 2 and variable[variable.dims[1]].values.tolist() == columns
        ]
        for columns in (labels, counters)
    )
    # Without labels, a variable of the right width may as well be another likelihood's.
    own = [np.array_equal(values, table.values) for values in labelled or bare]
    if all(own):
        return None
    if len(labelled) == 1:
        return labelled[0]
    what = f"{len(own)} tables" if len(own) > 1 else "a table whose columns have no labels"
    raise DataError(
        f"These draws were fitted to {what}. Say whose margins the model has, with data=."
    )
