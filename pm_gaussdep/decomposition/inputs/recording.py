"""From trials by channels by time to a table of trials at each place along the other dimensions."""

import math
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.errors import DataError, Held, ModelError, held_warnings, warn
from pm_gaussdep._shared.labels import as_labels, join_labels, plain, repeated, suggest
from pm_gaussdep._shared.types import Flags, LabelsLike, TableLike
from pm_gaussdep.decomposition.inputs.blocks import Sources, listed, name_blocks
from pm_gaussdep.decomposition.inputs.routes import Roles, read_roles


@dataclass(frozen=True)
class Recording:
    """Tables that share their rows, one at each place. A plain table is one place with no name."""

    roles: Roles  #: the table at one place, which settles what kind each column is
    #: The columns that differ between places, each of shape ``(place, row)``.
    varying: dict[Hashable, np.ndarray] = field(default_factory=dict)
    sizes: dict[Hashable, int] = field(default_factory=dict)  #: of the dimensions that are kept
    coords: dict[Hashable, xr.Variable] = field(default_factory=dict)
    part: str = ""  #: says which rows these are, if not all

    @property
    def places(self) -> int:
        """The number of tables."""
        return math.prod(self.sizes.values())

    def at(self, place: int) -> Roles:
        """Return the table at one place."""
        frame = self.roles.frame.copy(deep=False)
        for label, values in self.varying.items():
            frame[label] = values[place]
        return replace(self.roles, frame=frame)

    def subset(self, rows: Flags, part: str) -> Self:
        """Return some of the rows, with the words that name them."""
        varying = {label: values[:, rows] for label, values in self.varying.items()}
        return replace(self, roles=self.roles.subset(rows), varying=varying, part=part)

    def name(self, place: int | None = None) -> str:
        """Return the words that say which rows, and which place, a message is about."""
        if place is None or not self.sizes:
            return self.part
        at = zip(self.sizes, np.unravel_index(place, tuple(self.sizes.values())), strict=True)
        where = ", ".join(f"{dim}={self._label(dim, int(k))}" for dim, k in at)
        return f"{self.part}, at {where}" if self.part else f"At {where}"

    def _label(self, dim: Hashable, position: int) -> str:
        label = plain(self.coords[dim].to_index()[position]) if dim in self.coords else position
        return f"{label:.6g}" if isinstance(label, float) else repr(label)

    def has_places_of(self, other: Self) -> bool:
        """Tell whether two recordings have the same places in the same order."""
        shared = self.sizes.keys() & self.coords.keys() & other.coords.keys()
        same = all(self.coords[dim].equals(other.coords[dim]) for dim in shared)
        return same and list(self.sizes.items()) == list(other.sizes.items())

    def refuse_dims(self, *taken: str) -> None:
        """Refuse kept dimensions or coordinates whose names the result needs."""
        if clash := [name for name in taken if name in self.sizes or name in self.coords]:
            raise ModelError(
                f"The result has a dimension {join_labels(clash)} of its own. Rename that of the "
                f"data, as with data.rename({clash[0]}='{clash[0]}_'), or select from it."
            )


class Notes:
    """Names the place in errors, and gives each kind of warning once for a whole call."""

    def __init__(self, places: int) -> None:
        self.places, self._given = places, set[tuple[str, ...]]()

    @contextmanager
    def at(self, where: str) -> Iterator[None]:
        """Put ``where`` before the errors and the new warnings of a block."""
        held: Held = []
        try:
            with held_warnings(held):
                yield
        except DataError as error:
            raise (DataError(f"{where}: {error}") if where else error) from None
        finally:
            for message, category in held:
                # Warnings are of one kind if they begin alike, apart from labels and numbers.
                kind = tuple(re.findall("[A-Za-z]+", re.sub("'[^']*'", "", message))[:3])
                if kind not in self._given or not where:
                    self._given.add(kind)
                    warn(
                        f"{where}, and perhaps elsewhere: {message}" if where else message, category
                    )


def read_recording(
    data: TableLike,
    sample_dim: Hashable,
    sources: Sources,
    target: LabelsLike,
    covariates: LabelsLike,
    others: Mapping[str, Any],
    *,
    whole: bool = False,
) -> Recording:
    """Return the tables of any data. ``others`` are the arguments that label rows, by name.

    One of those may name a dimension, as ``subjects`` does in subjects by trials by time. Its
    entries then follow one another in the rows.
    """
    named = {**name_blocks(sources, target), "covariates": listed(covariates)}
    *pair, target, covariates = named.values()
    if sample_dim is None:
        _refuse_many_dims(data, list(named.values()))
        return Recording(read_roles(data, pair, target, covariates, *others.values(), whole=whole))
    if not isinstance(data, xr.Dataset | xr.DataArray):
        raise ModelError(
            f"sample_dim names a dimension of an xarray Dataset or DataArray, and the data are a "
            f"{type(data).__name__}. For an array, write xr.DataArray(values, dims=('trial', "
            "'channel', 'time')) with coordinates; for a table, leave out sample_dim."
        )
    if sample_dim not in data.dims:
        raise DataError(
            f"The data have no dimension {sample_dim!r} for sample_dim."
            f"{suggest(sample_dim, data.dims)} The dimensions are {join_labels(data.dims)}."
        )
    marks = [
        name for role, given in others.items() for name in _names(data, role, given, sample_dim)
    ]
    rows = [*(dim for dim in data.dims if dim in marks and dim != sample_dim), sample_dim]
    blocks = {role: _block(data, role, block, sample_dim) for role, block in named.items()}
    labels = [label for block in blocks.values() for label in block]
    arrays = {label: _find(data, label, rows) for label in [*labels, *marks]}
    for label, array in arrays.items():
        if label in marks and not set(array.dims) <= set(rows):
            raise DataError(f"{label!r} must have one value for each trial, not for {array.dims}.")
        if not set(array.dims) & set(rows):
            raise DataError(f"{label!r} does not vary along {sample_dim!r}: it has {array.dims}.")
    used = dict.fromkeys(dim for array in arrays.values() for dim in array.dims)
    sizes = {dim: data.sizes[dim] for dim in used if dim not in rows}
    if empty := [dim for dim in used if not data.sizes[dim]]:
        raise DataError(f"The dimension {join_labels(empty)} is empty. Check the selection.")
    frame, varying = _tabulate(data, arrays, sizes, rows)
    coords = {k: c.variable for k, c in data.coords.items() if c.dims and set(c.dims) <= set(sizes)}
    first, second, target, covariates = blocks.values()
    found = Recording(
        read_roles(frame, (first, second), target, covariates), varying, sizes, coords
    )
    _refuse_gaps(found, rows)
    # Counts can have only two values at one place, which must not make them classes at all.
    ranks = [np.sort(varying[k]) for k in target if k in varying and varying[k].dtype.kind in "iuf"]
    if ranks:
        found = replace(found, roles=found.at(int((np.diff(ranks[0]) > 0).sum(axis=1).argmax())))
    return found


def _refuse_many_dims(data: TableLike, blocks: list[LabelsLike]) -> None:
    if isinstance(data, np.ndarray) and data.ndim > 2:
        raise DataError(
            f"An array of shape {data.shape} is not a table. Name its axes, as with xr.DataArray("
            "values, dims=('trial', 'channel', 'time')), and pass sample_dim='trial'."
        )
    if isinstance(data, xr.Dataset):
        names = [k for block in blocks for k in as_labels(block) if isinstance(k, Hashable)]
        known = [name for name in names if name in data.variables]
        dims = list(data[known].dims if len(known) > 2 else data.dims)
    else:
        dims = list(data.dims) if isinstance(data, xr.DataArray) and data.ndim > 2 else []
    if len(dims) > 1:
        guess = next((dim for dim in dims if str(dim).startswith(("trial", "epoch"))), dims[0])
        raise DataError(
            f"The data have the dimensions {join_labels(dims)}. Say which one holds the trials, as "
            f"in sample_dim={guess!r}; the others are kept in the result."
        )


def _names(data: xr.Dataset | xr.DataArray, role: str, given: Any, dim: Hashable) -> list[Hashable]:
    """Return the variables that an argument names; a vector names none."""
    indexed = isinstance(given, xr.DataArray) and dim in given.indexes and dim in data.indexes
    if indexed and not given.indexes[dim].equals(data.indexes[dim]):
        raise DataError(f"{role} and the data differ in the coordinate {dim!r}. Align them first.")
    if isinstance(given, list | tuple) and len(given) < data.sizes[dim]:
        return [name for name in given if isinstance(name, str)]
    return [given] if isinstance(given, str) else []


def _block(
    data: xr.Dataset | xr.DataArray, role: str, block: LabelsLike, dim: Hashable
) -> list[Hashable]:
    count = len(block) if isinstance(block, Sized) and not isinstance(block, str) else 0
    if getattr(block, "dims", ()) == (dim,) or count == data.sizes[dim] > 3:
        raise ModelError(
            f"A vector was given as {role}, where a name belongs. Put it in the data, as with "
            f"data.assign_coords(name=({dim!r}, values)), and pass its name."
        )
    if isinstance(block, slice):
        raise ModelError(f"With sample_dim, {role} must be a name or a list of them, not a slice.")
    return (
        [] if block is None else as_labels(np.asarray(block) if hasattr(block, "dims") else block)
    )


def _find(
    data: xr.Dataset | xr.DataArray, label: Hashable, rows: Sequence[Hashable]
) -> xr.DataArray:
    """Return a variable or coordinate by its name, or a channel by its label."""
    names = list(data.variables if isinstance(data, xr.Dataset) else data.coords)
    if label in names or label in rows:
        return data[label]
    arrays = list(data.data_vars.values()) if isinstance(data, xr.Dataset) else [data]
    axes = [
        (array, dim, array.get_index(dim))
        for array in arrays
        for dim in array.dims
        if dim not in rows and rows[-1] in array.dims and array.get_index(dim).dtype.kind in "iuOU"
    ]
    if any(dim == "channel" for _, dim, _ in axes):
        axes = [axis for axis in axes if axis[1] == "channel"]
    found = [(array, dim, index) for array, dim, index in axes if label in index]
    if len(found) > 1:
        raise DataError(
            f"{label!r} could be a label along {join_labels(dim for _, dim, _ in found)}. Keep one "
            "variable with channels, and name that dimension 'channel'."
        )
    if not found:
        known = [*(k for _, _, index in axes for k in index[:200]), *names]
        raise DataError(
            f"The data have no variable, coordinate or channel {label!r}.{suggest(label, known)} "
            f"They have {join_labels(known, 12)}."
        )
    array, dim, index = found[0]
    if label in repeated(index):
        raise DataError(f"Duplicate labels along {dim!r}: {label!r}. Rename or drop the copies.")
    return array.isel({dim: index.get_loc(label)}, drop=True)


def _tabulate(
    data: xr.Dataset | xr.DataArray,
    arrays: dict[Hashable, xr.DataArray],
    sizes: dict[Hashable, int],
    rows: list[Hashable],
) -> tuple[pd.DataFrame, dict[Hashable, np.ndarray]]:
    """Return the table at the first place, and the columns that differ between places."""
    lengths = {dim: data.sizes[dim] for dim in rows}
    positions = np.indices(tuple(lengths.values())).reshape(len(rows), -1)
    levels = [
        data.get_index(dim).to_flat_index()[at] for dim, at in zip(rows, positions, strict=True)
    ]
    columns, varying = {}, {}
    for label, array in arrays.items():
        if array.ndim == 1:  # pandas keeps categories as such
            columns[label] = array.to_pandas().array.take(positions[rows.index(array.dims[0])])
            continue
        full = lengths if set(array.dims) <= set(rows) else sizes | lengths
        values = array.variable.set_dims(full).to_numpy().reshape(-1, positions.shape[1])
        columns[label] = values[0]
        if full is not lengths:
            varying[label] = values
    index = levels[0] if len(rows) == 1 else pd.MultiIndex.from_arrays(levels).to_flat_index()
    return pd.DataFrame(columns, index=index), varying


def _refuse_gaps(recording: Recording, rows: list[Hashable]) -> None:
    for label, values in recording.varying.items():
        if values.dtype.kind == "f" and (missing := np.isnan(values)).any():
            place = int(missing.any(axis=1).argmax())
            trials = join_labels(recording.roles.frame.index[missing[place]], 5)
            stacked = f".stack(row={tuple(rows)!r})" if len(rows) > 1 else ""
            dim = "row" if stacked else rows[0]
            raise DataError(
                f"{recording.name(place)}: Missing values in {label!r} (trials {trials}). "
                f"Leave out those places, or drop the trials: pass "
                f"data{stacked}.dropna({dim!r}) with sample_dim={dim!r}."
            )
