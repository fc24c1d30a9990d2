"""The one door for tables of probabilities, and for models that can give one."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeGuard, runtime_checkable

import xarray as xr
from numpy.typing import ArrayLike

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import join_labels, suggest
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.types import Floats, LabelsLike
from pm_gaussdep.decomposition.inputs.blocks import Blocks, block_labels, check_blocks

MAX_CELLS = 20_000_000


class HasProbabilities(Protocol):
    """A JointTable."""

    @property
    def probabilities(self) -> xr.DataArray:
        """One dimension for each variable, beside those of the draws."""


class HasProbability(Protocol):
    """A distribution that holds its whole table, as a MinInfoJoint does."""

    @property
    def probability(self) -> xr.DataArray:
        """One dimension for each variable."""


@runtime_checkable
class HasJoint(Protocol):
    """A model that makes the table of a few of its columns, as a MinInfoModel does."""

    @property
    def columns(self) -> Sequence[Hashable]:
        """The labels of all the columns."""

    def joint(self, columns: Sequence[Hashable]) -> HasProbabilities:
        """Return the table whose dimensions have these labels, in any order."""


type JointLike = HasProbabilities | HasProbability | HasJoint


@dataclass(frozen=True)
class Tables:
    """Probabilities ``(..., stratum, *blocks)``: the levels of a block are on one axis."""

    values: Floats
    blocks: list[list[Hashable]]
    dims: tuple[Hashable, ...]
    coords: Mapping[Hashable, xr.DataArray]


def labelled_table(values: Floats, levels: Mapping[Hashable, ArrayLike]) -> xr.DataArray:
    """Return a table whose dimensions are the keys of ``levels``, which may be numbers."""
    # Before 2026.12, xarray can label a dimension that is named by a number, but not index it.
    named = {dim: own for dim, own in levels.items() if isinstance(dim, str)}
    others = {dim: xr.Variable([dim], own) for dim, own in levels.items() if dim not in named}
    table = xr.DataArray(values, named, list(levels))
    return table.assign_coords(xr.Coordinates(others, indexes={}))


def batch_dims(table: xr.DataArray) -> tuple[Hashable, ...]:
    """Return the dimensions that count draws: chain and draw, or the two stacked."""
    draws = {"chain", "draw"}
    stacked = {dim for name in draws & set(table.coords) for dim in table[name].dims}
    return tuple(dim for dim in table.dims if dim in draws | stacked)


def _held(source: object) -> xr.DataArray | None:
    found = (getattr(source, name, None) for name in ("probabilities", "probability"))
    return next((table for table in found if isinstance(table, xr.DataArray)), None)


def is_joint(source: object) -> TypeGuard[JointLike]:
    """Tell a table of probabilities, or a model that gives one, from a covariance."""
    if hasattr(source, "shape"):  # arrays and frames, whose attributes are slow to search
        return False
    return _held(source) is not None or isinstance(source, HasJoint)


def variables_of(source: JointLike) -> list[Hashable]:
    """Return the labels of all the variables."""
    if (table := _held(source)) is not None:
        return [dim for dim in table.dims if dim not in batch_dims(table)]
    assert isinstance(source, HasJoint)
    return list(source.columns)


def read_tables(source: JointLike, blocks: Blocks, given: LabelsLike, **unused: object) -> Tables:
    """Return the table of the named blocks. ``unused`` holds the options of a covariance."""
    if stray := [name for name, value in unused.items() if value is not None]:
        raise ModelError(
            f"{stray[0]}= applies to a covariance, and not to a table of probabilities. For "
            "estimates from rows of categories, use gd.pid_posterior."
        )
    known = variables_of(source)
    chosen = {role: block_labels(b, known) for role, b in {"given": given, **blocks}.items()}
    check_blocks(chosen, optional="given")
    for role, block in chosen.items():
        if absent := [label for label in block if label not in known]:
            raise ModelError(
                f"The distribution has no variable {join_labels(absent)}, named in {role}."
                f"{suggest(absent[0], known)} Its variables are {join_labels(known, 12)}."
            )
    labels = [label for block in chosen.values() for label in block]
    if (table := _held(source)) is None:
        assert isinstance(source, HasJoint)
        table = source.joint(labels).probabilities
    dims = batch_dims(table)
    shape = [math.prod(table.sizes[label] for label in block) for block in chosen.values()]
    check_limit("cells", math.prod(shape), MAX_CELLS, "Merge levels, or use fewer variables.")
    values = table.transpose(*dims, *labels, ...).to_numpy()
    if rest := tuple(range(len(dims) + len(labels), values.ndim)):
        values = values.sum(axis=rest)
    coords = {name: c for name, c in table.coords.items() if c.dims and set(c.dims) <= set(dims)}
    values = values.reshape(*values.shape[: len(dims)], *shape)
    return Tables(values, list(chosen.values())[1:], dims, coords)
