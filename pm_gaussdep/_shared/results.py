"""Draws as DataTrees, summaries of draws as tables, and their units and intervals."""

import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pm_gaussdep import __version__
from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.labels import join_labels, storable_labels
from pm_gaussdep._shared.limits import check_choice, check_number
from pm_gaussdep._shared.types import Draws, Floats


def make_datatree(
    posterior: Mapping[str, ArrayLike],
    *,
    dims: Mapping[str, Sequence[Hashable]] | None = None,
    coords: Mapping[str, Sequence[Hashable]] | None = None,
    attrs: Mapping[str, str | int | float] | None = None,
    groups: Mapping[str, xr.Dataset] | None = None,
) -> xr.DataTree:
    """Return draws of shape ``(chain, draw, *dims[name])`` as a DataTree that ArviZ reads.

    ``attrs`` go on the posterior group, and ``groups`` stand beside it and share its labels.
    """
    dataset = xr.Dataset(
        {
            name: (("chain", "draw", *(dims or {}).get(name, ())), np.asarray(values))
            for name, values in posterior.items()
        },
        attrs={
            "inference_library": "pm_gaussdep",
            "inference_library_version": __version__,
            **(attrs or {}),
        },
    )
    labels = {dim: storable_labels(own) for dim, own in (coords or {}).items()}
    labels |= {dim: list(range(dataset.sizes[dim])) for dim in ("chain", "draw")}
    for group in (groups := {"posterior": dataset, **(groups or {})}).values():
        group.coords.update({dim: own for dim, own in labels.items() if dim in group.dims})
    return xr.DataTree.from_dict(groups)


def posterior_dataset(idata: Draws, group: str = "posterior") -> xr.Dataset:
    """Return the draws in a DataTree, in one of its groups, or in a Dataset."""
    if isinstance(idata, xr.DataTree):
        if group in idata.children:
            return idata[group].to_dataset()
        if idata.data_vars:
            return idata.to_dataset()
        raise DataError(f"There is no group {group!r}; the groups are {list(idata.children)}.")
    if isinstance(idata, xr.Dataset):
        return idata
    raise DataError(
        f"Expected the DataTree that pm.sample returns, or a Dataset, not {type(idata).__name__}."
    )


def find_draws(draws: xr.Dataset, name: str, remedy: str) -> xr.DataArray:
    """Return the draws of one variable."""
    if name not in draws:
        have = join_labels(draws.data_vars)
        raise DataError(f"The draws have no variable {name!r}; they have {have}. {remedy}")
    return draws[name]


def resolve_ci_prob(ci_prob: float | None) -> float:
    """Return the probability of an interval; ``None`` means ArviZ's current default."""
    if ci_prob is None:
        from arviz import rcParams

        return float(rcParams["stats.ci_prob"])
    return check_number("ci_prob", ci_prob, "between 0 and 1, as 0.9 is", lambda p: 0 < p < 1)


def nats_per(units: str) -> float:
    """Return how many nats make one of ``units``; divide nats by it."""
    return math.log(2) if check_choice("units", units, ("bits", "nats")) == "bits" else 1.0


def summarize_draws(
    draws: ArrayLike, index: pd.Index, ci_prob: float | None = None
) -> pd.DataFrame:
    """Return the mean, sd and equal-tailed interval of draws of shape ``(..., len(index))``."""
    values = np.asarray(draws, dtype=float)
    values = values.reshape(int(np.prod(values.shape[:-1])), values.shape[-1])
    tail = (1 - resolve_ci_prob(ci_prob)) / 2
    lower, upper = np.quantile(values, [tail, 1 - tail], axis=0)
    sd = values.std(axis=0, ddof=1 if len(values) > 1 else 0)
    columns = {"mean": values.mean(axis=0), "sd": sd, "ci_lower": lower, "ci_upper": upper}
    return pd.DataFrame(columns, index=index)


def rank_draws(
    draws: Floats, index: pd.Index, ci_prob: float | None, *, tie: float = 0.0
) -> pd.DataFrame:
    """Summarise draws of shape ``(draw, candidate)``, best first, with each one's ``prob_best``.

    Candidates within ``tie`` of the best, or within rounding of it, share that draw.
    """
    table = summarize_draws(draws, index, ci_prob)
    best = np.isclose(draws, draws.max(axis=1, keepdims=True), rtol=1e-12, atol=tie)
    table["prob_best"] = (best / best.sum(axis=1, keepdims=True)).mean(axis=0)
    table.attrs["ci_prob"] = resolve_ci_prob(ci_prob)
    return table.sort_values("mean", ascending=False, kind="stable")
