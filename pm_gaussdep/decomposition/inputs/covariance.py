"""The one door for covariances: every accepted form becomes a checked, labelled factor."""

import math
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import as_labels, join_labels, plain, repeated
from pm_gaussdep._shared.tables.columns import numeric_matrix
from pm_gaussdep._shared.tables.frames import as_frame
from pm_gaussdep._shared.types import Array
from pm_gaussdep.decomposition.core import linalg as la
from pm_gaussdep.decomposition.inputs.blocks import block_labels, check_blocks, locate

#: A variable is determined by others when they leave less than this share of its variance.
SINGULAR = 1e-13
#: The most that two mirrored correlations may differ; float32 rounding passes.
_ASYMMETRY = 1e-6
#: Numbers handled at a time, so that the work stays in the processor's cache.
_CHUNK = 2**16
_LEAST_CHUNK = 128
#: A tensor of up to this many chosen variables is worked entry by entry.
_SPLIT_UP_TO = 5


@dataclass(frozen=True)
class Covariance:
    """Matrices of shape ``(..., p, p)``, with the labels of their variables and batch."""

    values: Array
    labels: Sequence[Hashable] | None
    dims: tuple[Hashable, ...] | None = None
    coords: Mapping[Hashable, Any] = field(default_factory=dict)
    fixed: tuple[Hashable, ...] = ()

    def select(self, blocks: Mapping[str, Any], given: Any = None) -> "Selection":
        """Check the named blocks and find their variables."""
        named = {"given": given, **blocks}
        known = self.labels or _positions_up_to(named)
        chosen = {role: block_labels(block, known) for role, block in named.items()}
        check_blocks(chosen, optional="given")
        positions: list[int] = []
        for role, labels in chosen.items():
            positions += locate(labels, known, role)
            if fixed := [label for label in labels if label in self.fixed]:
                raise ModelError(
                    f"do fixes {join_labels(fixed)}, named in {role}. A fixed node does not vary "
                    "and carries no information: choose another node, or leave it out of do."
                )
        conditions, *sizes = map(len, chosen.values())
        return Selection(self, positions, [known[p] for p in positions], conditions, sizes)


def _positions_up_to(blocks: Mapping[str, Any]) -> list[Hashable]:
    """Stand in for the labels of a tensor whose size is not known."""
    named = [label for block in blocks.values() for label in as_labels(block)]
    return list(range(1 + max((label for label in named if type(label) is int), default=0)))


@dataclass(frozen=True)
class Selection:
    """The variables chosen from a covariance: first the conditions, then each block."""

    cov: Covariance
    positions: list[int]
    labels: list[Hashable]
    conditions: int
    sizes: list[int]

    def apply(self, function: Callable[[Array], Array]) -> Array:
        """Return ``function`` of the blocks' Cholesky factor, given the conditions."""
        values, free = self.cov.values, slice(self.conditions, None)
        if is_tensor(values):
            return function(self._symbolic_factor(values)[..., free, free])
        batch, size = values.shape[:-2], len(self.positions)
        flat = values.reshape(math.prod(batch), *values.shape[-2:])
        step = max(_CHUNK // size**2, min(_LEAST_CHUNK, 100 * _CHUNK // size**2), 1)
        parts = [
            function(self._factor(flat[start : start + step], start)[..., free, free])
            for start in range(0, max(len(flat), 1), step)
        ]
        return np.concatenate(parts).reshape(batch + parts[0].shape[1:])

    def _symbolic_factor(self, values: Array) -> Array:
        xp, size = backend(values).xp, len(self.positions)
        if size <= _SPLIT_UP_TO:
            block = la.entries(values, self.positions)
            pairs = combinations(range(size), 2)
            flags = [_differ(block[i, j], block[j, i], block[i, i], block[j, j]) for i, j in pairs]
            half = np.full((), None)
            half[()] = xp.where(reduce(operator.or_, flags), np.nan, 0.5)
        else:
            block = values[..., self.positions, :][..., self.positions]
            block = xp.specify_shape(block, (*block.type.shape[:-2], size, size))
            half = xp.where(_asymmetric(block), np.nan, 0.5)
        # The mean of the two triangles, or NaN: an asymmetric matrix must not look plausible.
        return la.cholesky((block + block.mT) * half)

    def _factor(self, matrices: Array, start: int) -> Array:
        if self.positions != list(range(matrices.shape[-1])):
            index = np.array(self.positions)
            matrices = matrices[:, index[:, None], index]
        matrices = la.pack(matrices.astype(float, copy=False))
        factor = la.cholesky(matrices)
        with np.errstate(invalid="ignore"):
            sound = (la.diagonal(factor) ** 2 > SINGULAR * la.diagonal(matrices)).all(axis=-1)
            sound &= _all_symmetric(matrices)
        if not sound.all():
            bad = int(np.argmin(sound))
            batch = self.cov.values.shape[:-2]
            index_text = tuple(map(int, np.unravel_index(start + bad, batch)))
            where = f" at batch index {index_text}" if batch else ""
            problem = _diagnose(matrices[bad], factor[bad], self.labels)
            raise DataError(f"The covariance{where} {problem}")
        return factor


def _asymmetric(matrices: Array, rows: slice = slice(None), columns: slice = slice(None)) -> Array:
    """Mark the entries that differ from their mirror images."""
    variances, mirror = la.diagonal(matrices), matrices[..., columns, rows].mT
    scales = variances[..., rows, None], variances[..., None, columns]
    return _differ(matrices[..., rows, columns], mirror, *scales)


def _differ(entry: Array, mirror: Array, row_variance: Array, column_variance: Array) -> Array:
    scale = _ASYMMETRY * abs(row_variance) ** 0.5 * abs(column_variance) ** 0.5
    return ~(abs(entry - mirror) <= scale)


def _all_symmetric(matrices: Array) -> Array:
    """Compare strips of the lower triangle, since transposing a large matrix whole is slow."""
    strips = (slice(start, start + 64) for start in range(0, matrices.shape[-1], 64))
    found = [_asymmetric(matrices, s, slice(0, s.stop)).any(axis=(-2, -1)) for s in strips]
    return ~np.any(found, axis=0)


def check_symmetric(matrices: Array, labels: Sequence[Hashable]) -> None:
    """Refuse finite matrices that are not symmetric."""
    for matrix in matrices.reshape(-1, *matrices.shape[-2:]):
        if np.isfinite(matrix).all() and _asymmetric(matrix).any():
            raise DataError(f"The covariance {_describe_asymmetry(matrix, labels)}")


def _describe_asymmetry(matrix: Array, labels: Sequence[Hashable]) -> str:
    i, j = np.argwhere(_asymmetric(matrix))[0]
    triangular = not np.triu(matrix, 1).any() or not np.tril(matrix, -1).any()
    hint = " It is triangular: for a Cholesky factor, pass chol @ chol.T." if triangular else ""
    return (
        f"is not symmetric: it has {matrix[i, j]:.6g} at ({labels[i]!r}, {labels[j]!r}) and "
        f"{matrix[j, i]:.6g} at ({labels[j]!r}, {labels[i]!r}).{hint}"
    )


def _diagnose(matrix: Array, factor: Array, labels: Sequence[Hashable]) -> str:
    """Finish the sentence that says why a matrix is no covariance."""
    if not np.isfinite(matrix).all():
        i, j = np.argwhere(~np.isfinite(matrix))[0]
        return (
            f"holds {matrix[i, j]} at ({labels[i]!r}, {labels[j]!r}). Entries must be finite; "
            "look for missing values or a constant column in the data."
        )
    if _asymmetric(matrix).any():
        return _describe_asymmetry(matrix, labels)
    variances = np.diag(matrix)
    if flat := [label for label, v in zip(labels, variances, strict=True) if v <= 0]:
        return (
            f"is not positive definite: the variance of {join_labels(flat)} is not positive. "
            "A constant column, or a node fixed by do, carries no information; leave it out."
        )
    last, causes, explained = find_collinear(matrix, factor, SINGULAR)
    others = join_labels(labels[k] for k in causes)
    if explained > 1 + 1e-6:
        return (
            f"is not positive definite: no data can have these correlations of {labels[last]!r} "
            f"with {others}. Check the entries, and compute them all from the same rows."
        )
    return (
        f"is not positive definite: {labels[last]!r} is collinear with {others} (a duplicate or "
        "an exact linear function), so the information is infinite. Drop one of them; "
        "a sample covariance also needs more rows than columns."
    )


def find_collinear(matrix: Array, factor: Array, share: float) -> tuple[int, Array, float]:
    """Return the first variable left with under ``share`` of its variance by earlier ones.

    Also return which earlier ones matter, and the share of its variance that they explain.
    """
    scale = np.sqrt(np.diag(matrix))
    last = int(np.argmin((np.diag(factor) / scale) ** 2 > share))
    corr = matrix / scale / scale[:, None]
    slopes = np.linalg.lstsq(corr[:last, :last], corr[:last, last])[0]
    return last, np.flatnonzero(np.abs(slopes) > 1e-4), float(slopes @ corr[:last, last])


def is_sem(source: Any) -> bool:
    """Tell whether ``source`` is a model with ``nodes`` and a ``cov`` method."""
    table = isinstance(source, pd.DataFrame | xr.DataArray)
    return not table and hasattr(source, "nodes") and callable(getattr(source, "cov", None))


def read_covariance(source: Any, do: Any = None, labels: Any = None) -> Covariance:
    """Return any accepted form of covariance as a `Covariance`."""
    if is_sem(source):
        if labels is not None:
            raise ModelError("A SEM labels its own nodes; leave out labels=.")
        found = _read(source.cov(do))
        fixed = tuple(do.keys()) if do is not None else ()
        return Covariance(found.values, list(source.nodes), found.dims, found.coords, fixed)
    if do is not None and len(do):
        raise ModelError("do needs a SEM: a covariance does not say what an intervention changes.")
    found = _read(source)
    shape = found.values.type.shape if is_tensor(found.values) else found.values.shape
    if len(shape) < 2 or (None not in shape[-2:] and shape[-1] != shape[-2]):
        raise _not_square(shape)
    size = shape[-1] or shape[-2]
    if labels is not None:
        labels = as_labels(labels)
        if found.labels is not None and list(found.labels) != labels:
            raise ModelError("The covariance has labels of its own; leave out labels=.")
        if size is not None and len(labels) != size:
            raise ModelError(f"There are {len(labels)} labels for {size} variables.")
    labels = labels or found.labels or (None if size is None else list(range(size)))
    if twice := repeated(labels or ()):
        raise DataError(f"Duplicate labels in the covariance: {join_labels(twice)}. Rename them.")
    return Covariance(found.values, labels, found.dims, found.coords)


def _not_square(shape: tuple[Any, ...]) -> DataError:
    return DataError(
        f"A covariance must be a square matrix, but this has shape {shape}. For a table of "
        "observations pass data.cov(), or use gd.pid_posterior(data, ...)."
    )


def _read(source: Any) -> Covariance:
    if isinstance(source, tuple) and len(source) == 3 and _is_lkj_output(source):
        return Covariance(la.gram(source[0]), None)
    if is_tensor(source):
        return Covariance(_unpack(backend(source).asarray(source)), None)
    if isinstance(source, xr.DataArray):
        return _read_labelled_batch(source)
    if hasattr(source, "columns"):
        return _read_table(as_frame(source, "the covariance"))
    if isinstance(source, list | tuple) and _holds_tensor(source):
        import pytensor.tensor as pt

        return _read(pt.stacklists(source))
    if isinstance(source, list | tuple) and source and all(map(_is_labelled_matrix, source)):
        return _stack_by_label([_read(matrix) for matrix in source])
    try:
        values = np.asarray(source)
    except ValueError:
        values = np.array(None)
    if values.dtype.kind not in "biuf":
        raise DataError(
            "A covariance must be a matrix of real numbers, a tensor, a SEM or the output of "
            f"pm.LKJCholeskyCov; got {type(source).__name__}."
        )
    return Covariance(values, None)


def _is_labelled_matrix(source: Any) -> bool:
    return hasattr(source, "columns") or (isinstance(source, xr.DataArray) and source.ndim == 2)


def _stack_by_label(parts: Sequence[Covariance]) -> Covariance:
    """Return a batch in the order of the first matrix."""
    names = [list(part.labels or range(len(part.values))) for part in parts]
    matrices = []
    for part, labels in zip(parts, names, strict=True):
        if set(labels) != set(names[0]):
            raise DataError(
                f"The covariances of a batch must have the same labels, but one has "
                f"{join_labels(names[0])} and another {join_labels(labels)}."
            )
        order = _match_rows(labels, names[0])
        matrices.append(part.values[np.ix_(order, order)])
    return Covariance(np.stack(matrices), parts[0].labels)


def _is_lkj_output(parts: tuple[Any, ...]) -> bool:
    return all(map(is_tensor, parts)) and parts[0].ndim == parts[1].ndim == parts[2].ndim + 1


def _holds_tensor(rows: Any) -> bool:
    return any(map(_holds_tensor, rows)) if isinstance(rows, list | tuple) else is_tensor(rows)


def _unpack(tensor: Array) -> Array:
    """Return the covariance of a packed Cholesky factor, and any other tensor as it is."""
    length = tensor.type.shape[0] if tensor.ndim == 1 else None
    size = math.isqrt(2 * (length or 0))
    if length != size * (size + 1) // 2:
        return tensor
    factor = backend(tensor).xp.zeros((size, size))[np.tril_indices(size)].set(tensor)
    return la.gram(factor)


def _match_rows(rows: Sequence[Hashable], columns: Sequence[Hashable]) -> list[int]:
    """Return the row of each column's variable."""
    if twice := repeated(rows) or repeated(columns):
        raise DataError(f"Duplicate labels in the covariance: {join_labels(twice)}. Rename them.")
    position = {label: index for index, label in enumerate(rows)}
    if stray := [label for label in columns if label not in position]:
        raise DataError(
            f"The rows and columns of a covariance must have the same labels, but no row is "
            f"labelled {join_labels(stray)}. For a table of observations, pass data.cov()."
        )
    return [position[label] for label in columns]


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
        values = values[_match_rows(rows, labels)]
    return Covariance(values, labels)


def _read_labelled_batch(array: xr.DataArray) -> Covariance:
    if array.ndim < 2:
        raise _not_square(array.shape)
    pairs = [(dim, f"{dim}_aux") for dim in array.dims if f"{dim}_aux" in array.dims]
    row, column = pairs[0] if pairs else array.dims[-2:]
    array = array.transpose(..., row, column)
    values = array.to_numpy()
    if values.shape[-1] != values.shape[-2]:
        raise _not_square(values.shape)
    sides = [array[dim].to_numpy().tolist() for dim in (row, column) if dim in array.coords]
    if len(sides) == 2 and set(sides[0]) != set(sides[1]):  # ArviZ counts an unlabelled side
        sides = [side for side in sides if side != list(range(len(side)))]
    if len(sides) == 2 and sides[0] != sides[1]:
        values = values[..., _match_rows(sides[1], sides[0])]
    counted = not sides or sides[0] == list(range(len(sides[0])))
    coords = {name: c for name, c in array.coords.items() if not {row, column} & set(c.dims)}
    return Covariance(values, None if counted else sides[0], array.dims[:-2], coords)
