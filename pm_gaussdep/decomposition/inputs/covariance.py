"""The one door for covariances: every accepted form becomes labelled matrices."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import as_labels, join_labels, plain, repeated
from pm_gaussdep._shared.ordering import find_labels
from pm_gaussdep._shared.tables.columns import numeric_matrix, real_array
from pm_gaussdep._shared.tables.frames import as_frame
from pm_gaussdep._shared.types import Array, Floats, HasColumns, Ints, Tensor

if TYPE_CHECKING:
    from pm_gaussdep._shared.model.variables import Labelled

#: An intervention, ``{node: value}``.
type Do = Mapping[Any, Any]
type NumbersLike = HasColumns | xr.DataArray | Sequence[Sequence[float]] | ArrayLike
type CovarianceLike = NumbersLike | HasCovariance | Tensor | Sequence[object]


class _HasRoots(Protocol):
    """A network, with the causes that are not among its nodes."""

    inputs: tuple[Hashable, ...]
    hidden: tuple[Hashable, ...]


@runtime_checkable
class HasCovariance(Protocol):
    """A model that gives a labelled covariance, as a SEM does."""

    @property
    def nodes(self) -> Sequence[Hashable]:
        """The labels of the variables."""

    def cov(self, do: Do | None = None) -> NumbersLike | Tensor:
        """Return their covariance under an intervention."""


@runtime_checkable
class _HasNetwork(Protocol):
    """A SEM itself, which also knows its graph and what lies beneath its readings."""

    net: _HasRoots

    def cov(self, do: Do | None = None, *, measured: bool = True) -> NumbersLike | Tensor:
        """Return the covariance of their readings, or levels, under an intervention."""


@dataclass(frozen=True)
class Covariance:
    """Matrices of shape ``(..., p, p)``, with the labels of their variables and batch."""

    values: Array
    labels: Sequence[Hashable] | None
    dims: tuple[Hashable, ...] | None = None
    coords: Mapping[Hashable, xr.DataArray] = field(default_factory=dict)
    fixed: tuple[Hashable, ...] = ()
    #: What the model says about the axes of a tensor.
    axes: "Labelled | None" = None
    #: The graph of a SEM, whose draws are NaN where they have no equilibrium.
    net: _HasRoots | None = None


def read_covariance(
    source: CovarianceLike,
    do: Do | None = None,
    labels: Sequence[Hashable] | None = None,
    measured: bool = True,
) -> Covariance:
    """Return any accepted form of covariance as a `Covariance`."""
    check_measured(measured or isinstance(source, _HasNetwork))
    if isinstance(source, HasCovariance):
        if labels is not None:
            raise ModelError("A SEM labels its own nodes; leave out labels=.")
        fixed = tuple(do.keys()) if do is not None else ()
        if isinstance(source, _HasNetwork):
            found = replace(_read(source.cov(do, measured=measured), trace=False), net=source.net)
        else:
            found = _read(source.cov(do), trace=False)
        return replace(found, labels=list(source.nodes), fixed=fixed)
    if do is not None and len(do):
        raise ModelError("do needs a SEM: a covariance does not say what an intervention changes.")
    labels = None if labels is None else as_labels(labels)
    found = _read(source, labels)
    shape = found.values.type.shape if is_tensor(found.values) else found.values.shape
    if len(shape) < 2 or (None not in shape[-2:] and shape[-1] != shape[-2]):
        raise _not_square(shape)
    size = shape[-1] or shape[-2]
    if labels is not None:
        if found.axes is None and found.labels is not None and list(found.labels) != labels:
            raise ModelError("The covariance has labels of its own; leave out labels=.")
        if size is not None and len(labels) != size:
            raise ModelError(f"There are {len(labels)} labels for {size} variables.")
    labels = labels or found.labels or (None if size is None else list(range(size)))
    if twice := repeated(labels or ()):
        raise DataError(f"Duplicate labels in the covariance: {join_labels(twice)}. Rename them.")
    return replace(found, labels=labels)


def check_measured(measured: bool) -> None:
    """Refuse to look beneath the readings of anything but a SEM."""
    if not measured:
        raise ModelError("measured=False needs a SEM: nothing else says what noise a reading has.")


def _not_square(shape: tuple[int | None, ...]) -> DataError:
    return DataError(
        f"A covariance must be a square matrix, but this has shape {shape}. For a table of "
        "observations pass data.cov(), or use gd.pid_posterior(data, ...)."
    )


def _read(
    source: CovarianceLike, labels: Sequence[Hashable] | None = None, *, trace: bool = True
) -> Covariance:
    if isinstance(source, xr.DataArray):
        return _read_labelled_batch(source)
    if hasattr(source, "columns"):
        return _read_table(as_frame(source, "the covariance"))
    if _holds_tensor(source):
        from pm_gaussdep._shared.model.matrices import align_sides, covariance_tensor

        axes = covariance_tensor(source)
        values, names = align_sides(axes, labels) if trace else (axes.tensor, None)
        return Covariance(values, names, axes=axes)
    if isinstance(source, list | tuple) and source and all(map(_is_labelled_matrix, source)):
        return _stack_by_label([_read(matrix) for matrix in source])
    return Covariance(_numbers(source), None)


def _numbers(source: Array) -> Floats:
    """Return real numbers, with NaN for masked ones. A batch of floats is not copied."""
    if type(source) is np.ndarray and source.dtype.kind == "f":
        return source
    if isinstance(source, str) or not (np.iterable(source) or hasattr(source, "__array__")):
        raise DataError(
            "A covariance must be a matrix of real numbers, a tensor, a SEM or the output of "
            f"pm.LKJCholeskyCov; got {type(source).__name__}."
        )
    return real_array("A covariance", source)


def _holds_tensor(rows: object) -> bool:
    return any(map(_holds_tensor, rows)) if isinstance(rows, list | tuple) else is_tensor(rows)


def _is_labelled_matrix(source: object) -> bool:
    return hasattr(source, "columns") or (isinstance(source, xr.DataArray) and source.ndim == 2)


def _stack_by_label(parts: Sequence[Covariance]) -> Covariance:
    """Return a batch in the order of the first matrix."""
    names = [part.labels or range(len(part.values)) for part in parts]
    orders = [_match(labels, names[0], "The covariances of a batch") for labels in names]
    matrices = [part.values[np.ix_(at, at)] for part, at in zip(parts, orders, strict=True)]
    return Covariance(np.stack(matrices), parts[0].labels)


def _match(
    given: Sequence[Hashable],
    wanted: Sequence[Hashable],
    what: str = "The rows and columns of a covariance",
) -> Ints:
    """Return the position in ``given`` of each wanted label."""
    if twice := repeated(given) or repeated(wanted):
        raise DataError(f"Duplicate labels in the covariance: {join_labels(twice)}. Rename them.")
    if stray := sorted(set(given) ^ set(wanted), key=str):
        raise DataError(
            f"{what} must have the same labels, but do not share {join_labels(stray)}. "
            "For a table of observations, pass data.cov()."
        )
    return find_labels(given, wanted)


def _read_table(frame: pd.DataFrame) -> Covariance:
    if frame.shape[0] != frame.shape[1]:
        raise _not_square(frame.shape)
    labels = [plain(label) for label in frame.columns]
    rows = [plain(label) for label in frame.index]
    plainly_numeric = all(dtype == np.float64 for dtype in frame.dtypes)
    values = (
        frame.to_numpy() if plainly_numeric else numeric_matrix(frame, labels, allow_missing=True)
    )
    unlabelled = rows == list(range(len(rows))) and set(rows) != set(labels)
    if rows != labels and not unlabelled:
        values = values[_match(rows, labels)]
    return Covariance(values, labels)


def _read_labelled_batch(array: xr.DataArray) -> Covariance:
    if array.ndim < 2:
        raise _not_square(array.shape)
    pairs = [(dim, f"{dim}_aux") for dim in array.dims if f"{dim}_aux" in array.dims]
    row, column = pairs[0] if pairs else array.dims[-2:]
    array = array.transpose(..., row, column)
    values = _numbers(array.to_numpy())
    if values.shape[-1] != values.shape[-2]:
        raise _not_square(values.shape)
    sides = [array[dim].to_numpy().tolist() for dim in (row, column) if dim in array.coords]
    if len(sides) == 2 and set(sides[0]) != set(sides[1]):  # ArviZ counts an unlabelled side
        sides = [side for side in sides if side != list(range(len(side)))]
    if len(sides) == 2 and sides[0] != sides[1]:
        values = values[..., _match(sides[1], sides[0])]
    counted = not sides or sides[0] == list(range(len(sides[0])))
    coords = {name: c for name, c in array.coords.items() if not {row, column} & set(c.dims)}
    return Covariance(values, None if counted else sides[0], array.dims[:-2], coords)
