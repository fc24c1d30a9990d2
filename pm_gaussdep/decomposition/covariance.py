"""Reading a covariance in any accepted form, and applying a formula to some of its variables.

`read_covariance` gives labelled matrices, of numbers or tensors. `select` finds the variables of
each block, and `Selection.apply` hands their checked Cholesky factor to a formula of `atoms`.
"""

import math
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import combinations, permutations
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.column import real_array
from pm_gaussdep._shared.containers import read_table
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import (
    as_labels,
    axis_labels,
    join_labels,
    match_labels,
    merely_counts,
    repeated,
)
from pm_gaussdep._shared.limits import check_count
from pm_gaussdep._shared.linalg import find_determined, was_single
from pm_gaussdep._shared.types import Array, Floats, HasColumns, LabelsLike, Tensor
from pm_gaussdep.decomposition import factors as la
from pm_gaussdep.decomposition.atoms import block_slices
from pm_gaussdep.decomposition.roles import Blocks, find_variables

if TYPE_CHECKING:
    from pm_gaussdep._shared.model.tensors import Labelled

#: An intervention, ``{node: value}``.
type Do = Mapping[Any, Any]
type NumbersLike = HasColumns | xr.DataArray | Sequence[Sequence[float]] | ArrayLike
type CovarianceLike = NumbersLike | HasCovariance | Tensor | Sequence[object]
#: A function of Cholesky factors ``(..., p, p)``, which may be numbers or tensors.
type Formula = Callable[[Array], Array]

#: The least eigenvalue that correlations may have. For those in float32 it is `_ROUNDING`.
_SINGULAR = 1e-13
#: The error that a correlation may have; float32 rounding passes.
_ROUNDING = 1e-6
#: Numbers handled at a time, so that the work stays in the processor's cache.
_CHUNK = 2**16
_LEAST_CHUNK = 128
#: A tensor of up to this many chosen variables is worked entry by entry.
_SPLIT_UP_TO = 5


@runtime_checkable
class HasCovariance(Protocol):
    """A model that gives a labelled covariance, as a SEM does."""

    @property
    def nodes(self) -> Sequence[Hashable]:
        """The labels of the variables."""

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
    #: Whether it is a SEM's, whose draws are NaN where they have no equilibrium.
    of_network: bool = False


def read_covariance(
    source: CovarianceLike,
    do: Do | None = None,
    labels: Sequence[Hashable] | None = None,
    measured: bool = True,
) -> Covariance:
    """Return any accepted form of covariance as a `Covariance`."""
    of_network = isinstance(source, HasCovariance) and hasattr(source, "net")
    if not measured and not of_network:
        raise ModelError("measured=False needs a SEM: nothing else says what noise a reading has.")
    if isinstance(source, HasCovariance):
        if labels is not None:
            raise ModelError("A SEM labels its own nodes; leave out labels=.")
        values = source.cov(do) if measured else source.cov(do, measured=False)
        found = Covariance(values, None) if is_tensor(values) else _read_numbers(values)
        states, fixed = getattr(source, "states", source.nodes), () if do is None else do.keys()
        return replace(found, labels=list(states), fixed=tuple(fixed), of_network=of_network)
    if do is not None and len(do):
        raise ModelError("do needs a SEM: a covariance does not say what an intervention changes.")
    labels = None if labels is None else as_labels(labels)
    found = _read_tensor(source, labels) if _holds_tensor(source) else _read_numbers(source)
    size = (found.axes or found.values).shape[-1]
    if labels is not None and found.labels not in (None, labels):
        raise ModelError("The covariance has labels of its own; leave out labels=.")
    if labels is not None and size not in (None, len(labels)):
        raise ModelError(f"There are {len(labels)} labels for {size} variables.")
    labels = labels or found.labels or (None if size is None else list(range(size)))
    if twice := repeated(labels or ()):
        raise DataError(f"Duplicate labels in the covariance: {join_labels(twice)}. Rename them.")
    return replace(found, labels=labels)


def _check_square(shape: tuple[int | None, ...]) -> None:
    if len(shape) < 2 or (None not in shape[-2:] and shape[-1] != shape[-2]):
        raise DataError(
            f"A covariance must be a square matrix, but this has shape {shape}. For a table of "
            "observations pass data.cov(), or use gd.pid_posterior(data, ...)."
        )


def _holds_tensor(rows: object) -> bool:
    return any(map(_holds_tensor, rows)) if isinstance(rows, list | tuple) else is_tensor(rows)


def _read_tensor(source: Array, labels: list[Hashable] | None) -> Covariance:
    """Read a tensor by the dimensions that it declares, or else by position."""
    from pm_gaussdep._shared.model.tensors import Labelled  # this loads PyMC

    def stacked(rows: Array) -> Tensor:
        if not isinstance(rows, list | tuple):
            return Labelled.read("The covariance", rows).tensor
        parts = [stacked(row) for row in rows]
        return backend(*parts).xp.stack(parts)

    if isinstance(source, tuple) and _is_lkj_output(source):
        source = source[0] @ source[0].mT
    axes = Labelled.read("The covariance", source if is_tensor(source) else stacked(source))
    if axes.tensor.dtype.startswith("complex"):
        raise DataError(f"A covariance must hold real numbers, not {axes.tensor.dtype}.")
    size = math.isqrt(2 * (axes.shape[0] or 0)) if len(axes.shape) == 1 else 0
    if size and axes.shape[0] == size * (size + 1) // 2:  # the packed factor of LKJCholeskyCov
        packed = axes.tensor.astype("float64")
        factor = backend(packed).scatter(packed, *np.tril_indices(size), size)
        axes = Labelled(axes.what, factor @ factor.T, (size, size), (None, None), (None, None), [])
    if axes.by_name and len(axes.shape) > 2:  # the order of its axes means nothing
        sides = _find_sides(axes.dims, axes.labels)
        axes = axes.transpose([*(k for k in range(len(axes.shape)) if k not in sides), *sides])
    _check_square(axes.shape)
    own = next((side for side in axes.labels[-2:] if side and not merely_counts(side)), None)
    if names := own or labels:
        for side in (-2, -1):
            if axes.shape[side] == len(names):
                axes = axes.in_order(side, names)
    renamed = labels is not None and set(labels).isdisjoint(own or ())
    return Covariance(axes.tensor.astype("float64"), None if renamed else own, axes=axes)


def _is_lkj_output(parts: Sequence[Tensor]) -> bool:
    tensors = len(parts) == 3 and all(map(is_tensor, parts))
    return tensors and parts[0].ndim == parts[1].ndim == parts[2].ndim + 1


def _find_sides(dims: Sequence[Hashable], labels: Sequence[list[Hashable] | None]) -> list[int]:
    """Return the axes of the matrices: ``x`` and ``x_aux``, two with like labels, or the last."""
    pairs = [list(pair) for pair in permutations(range(len(dims)), 2)]
    sets = [set() if not own or merely_counts(own) else set(own) for own in labels]
    twins = [[i, j] for i, j in pairs if f"{dims[i]}_aux" == dims[j]]
    alike = [[i, j] for i, j in pairs if i < j and sets[i] and sets[i] == sets[j]]
    return max(twins or alike, default=[len(dims) - 2, len(dims) - 1])


def _read_numbers(source: Array) -> Covariance:
    if isinstance(source, xr.DataArray) and source.ndim > 1:
        sides = [source.dims[k] for k in _find_sides(source.dims, [None] * source.ndim)]
        source = source.transpose(..., *sides)
        rows = axis_labels(source, -2, axis_labels(source, -1) or ())
        columns = axis_labels(source, -1, rows or ())
        values = _square(source.to_numpy())
        if rows and columns and rows != columns:
            values = values[..., match_labels(f"The dimension {sides[1]!r}", columns, rows)]
        coords = {name: c for name, c in source.coords.items() if not set(sides) & set(c.dims)}
        return Covariance(values, rows or columns, source.dims[:-2], coords)
    if hasattr(source, "columns"):
        table = read_table(source, "the covariance")
        labels = list(table.labels)
        if (values := table.block(slice(None), table.positions(labels))) is None:
            values = np.column_stack([table[label].numbers() for label in labels])
        _check_square(values.shape)
        if not merely_counts(index := list(table.index), labels) and index != labels:
            values = values[match_labels("The index of the covariance", index, labels)]
        return Covariance(values, labels)
    parts = source if isinstance(source, list | tuple) else []
    if parts and all(hasattr(k, "columns") or len(getattr(k, "dims", ())) == 2 for k in parts):
        each = [read_covariance(matrix) for matrix in parts]  # a batch of labelled matrices
        names = [list(one.labels or ()) for one in each]
        orders = [match_labels("A covariance of the batch", own, names[0]) for own in names]
        matrices = [one.values[np.ix_(at, at)] for one, at in zip(each, orders, strict=True)]
        return Covariance(np.stack(matrices), names[0])
    return Covariance(_square(source), None)


def _square(source: Array) -> Floats:
    """Return square matrices, with NaN where they are masked. A batch of floats is not copied."""
    if type(source) is not np.ndarray or source.dtype.kind != "f":
        source = real_array("A covariance", source)
    _check_square(source.shape)
    return source


@dataclass(frozen=True)
class Selection:
    """The variables chosen from a covariance: first the conditions, then each block."""

    cov: Covariance
    positions: list[int]
    labels: list[Hashable]
    conditions: int
    sizes: list[int]

    @property
    def blocks(self) -> list[list[Hashable]]:
        """The labels of each block."""
        return [self.labels[self.conditions :][part] for part in block_slices(self.sizes)]

    def apply(self, formula: Formula = lambda factor: factor) -> Array:
        """Return ``formula`` of the blocks' Cholesky factor, given the conditions.

        Numbers that are no covariance are refused. In a tensor they give NaN.
        """
        values, free = self.cov.values, slice(self.conditions, None)
        if is_tensor(values):
            return apply_unchecked(formula, self.positions, self.conditions, values)
        batch, size = values.shape[:-2], len(self.positions)
        flat = values.reshape(math.prod(batch), *values.shape[-2:])
        unstable = np.isnan(flat[:, 0, 0]) & self.cov.of_network
        if unstable.any():
            flat = np.where(unstable[:, None, None], np.eye(flat.shape[-1]), flat)
        if not batch and not unstable.any():
            return formula(self._checked_factor(values, 0)[free, free])
        step = max(_CHUNK // size**2, min(_LEAST_CHUNK, 100 * _CHUNK // size**2), 1)
        parts = [
            formula(self._checked_factor(flat[start : start + step], start)[..., free, free])
            for start in range(0, max(len(flat), 1), step)
        ]
        found = np.concatenate(parts)
        found[unstable] = np.nan
        return found.reshape(batch + parts[0].shape[1:])

    def degrees(self, sample_size: int | None) -> int | None:
        """Return the degrees of freedom of a sample covariance from that many rows."""
        if sample_size is None:
            return None
        if is_tensor(self.cov.values):
            raise ModelError(
                "sample_size corrects a sample covariance, and does not apply to tensors."
            )
        rows = check_count("sample_size", sample_size, len(self.labels) + 3, limit=None)
        return rows - 1 - self.conditions

    def _checked_factor(self, matrices: Floats, start: int) -> Floats:
        """Factorise one matrix, or the part of the flattened batch that begins at ``start``."""
        size = len(self.labels)
        if self.positions != list(range(matrices.shape[-1])):
            index = np.array(self.positions)
            matrices = matrices[..., index[:, None], index]
        matrices = matrices.astype(float, copy=False)
        matrices = la.pack(matrices) if matrices.ndim > 2 else matrices
        factor = tried = la.cholesky(matrices)
        with np.errstate(all="ignore"):
            # Rounding must not be all that keeps the correlations' least eigenvalue above 0. That
            # is at least their determinant over e, which mostly spares the second factorisation.
            shares = la.diagonal(factor) ** 2 / la.diagonal(matrices)
            if not (shares.prod(axis=-1) > math.e * _ROUNDING).all():
                least = np.where(was_single(matrices, (-2, -1)), _ROUNDING, _SINGULAR)
                tried = la.cholesky(matrices * (1 - least[..., None, None] * np.eye(size)))
            sound = (la.diagonal(tried) > 0).all(axis=-1)
            sound &= ~_asymmetric(matrices).any(axis=(-2, -1))
        if not sound.all():
            bad, batch = int(np.argmin(sound)), self.cov.values.shape[:-2]
            index_text = tuple(map(int, np.unravel_index(start + bad, batch)))
            where = f" at batch index {index_text}" if batch else ""
            matrix, factor = (part.reshape(-1, size, size)[bad] for part in (matrices, tried))
            raise DataError(f"The covariance{where} {_diagnose(matrix, factor, self.labels)}")
        return factor


def select(cov: Covariance, blocks: Blocks, given: LabelsLike = None) -> Selection:
    """Check the named blocks and find their variables."""
    named = {"given": given, **blocks}
    # A tensor of unknown size has no labels, and is taken to reach the last position named.
    numbers = {k for block in named.values() for k in as_labels(block) if type(k) is int}
    known = cov.labels or range(1 + max(numbers, default=0))
    remedy = " For names, pass labels=, or declare a tensor's dims." * merely_counts(known)
    if cov.of_network:
        remedy = " Inputs and hidden causes are not among them; give a dose with do=."
    chosen = find_variables(named, known, "The covariance", remedy)
    labels = [label for block in chosen for label in block]
    if fixed := [label for label in labels if label in cov.fixed]:
        raise ModelError(
            f"do fixes {join_labels(fixed)}. A fixed node does not vary and carries no "
            "information: choose another node, or leave it out of do."
        )
    position = {label: at for at, label in enumerate(known)}
    positions, (conditions, *sizes) = [position[label] for label in labels], map(len, chosen)
    return Selection(cov, positions, [known[at] for at in positions], conditions, sizes)


def apply_unchecked(formula: Formula, positions: list[int], conditions: int, cov: Array) -> Array:
    """Do as `Selection.apply` inside a graph, where NaN must stand for a refusal.

    ``cov`` is a tensor, or the numbers that it holds when the graph runs.
    """
    xp, size = backend(cov).xp, len(positions)
    if is_tensor(cov) and size <= _SPLIT_UP_TO:
        block = la.entries(cov, positions)
        pairs = combinations(range(size), 2)
        flags = [_differ(block[i, j], block[j, i], block[i, i], block[j, j]) for i, j in pairs]
        half = np.full((), None)
        half[()] = xp.where(reduce(operator.or_, flags), np.nan, 0.5)
    else:
        block = cov.take(positions, -2).take(positions, -1)
        if is_tensor(cov):
            block = xp.specify_shape(block, (*cov.type.shape[:-2], size, size))
        half = xp.where(_asymmetric(block), np.nan, 0.5)
    # The mean of the two triangles, or NaN: an asymmetric matrix must not look plausible.
    return formula(la.cholesky((block + block.mT) * half)[..., conditions:, conditions:])


def _differ(entry: Array, mirror: Array, row_variance: Array, column_variance: Array) -> Array:
    """Tell whether an entry and its mirror image differ by more than rounding."""
    scale = _ROUNDING * abs(row_variance) ** 0.5 * abs(column_variance) ** 0.5
    return ~(abs(entry - mirror) <= scale)


def _asymmetric(matrices: Array) -> Array:
    """Mark the entries that differ from their mirror images."""
    variances = la.diagonal(matrices)
    return _differ(matrices, matrices.mT, variances[..., None], variances[..., None, :])


def check_symmetric(matrices: Floats, chosen: Selection) -> None:
    """Refuse finite matrices that are not symmetric among the chosen variables."""
    for whole in matrices.reshape(-1, *matrices.shape[-2:]):
        matrix = whole[np.ix_(chosen.positions, chosen.positions)]
        if np.isfinite(matrix).all() and _asymmetric(matrix).any():
            raise DataError(f"The covariance {_diagnose(matrix, matrix, chosen.labels)}")


def _diagnose(matrix: Floats, factor: Floats, labels: Sequence[Hashable]) -> str:
    """Finish the sentence that says why a matrix is no covariance."""
    if not np.isfinite(matrix).all():
        i, j = np.argwhere(~np.isfinite(matrix))[0]
        return (
            f"holds {matrix[i, j]} at ({labels[i]!r}, {labels[j]!r}). Both triangles must be "
            "finite and not masked; look for missing values or a constant column in the data."
        )
    if _asymmetric(matrix).any():
        i, j = np.argwhere(_asymmetric(matrix))[0]
        return (
            f"is not symmetric: it has {matrix[i, j]:.6g} at ({labels[i]!r}, {labels[j]!r}) and "
            f"{matrix[j, i]:.6g} at ({labels[j]!r}, {labels[i]!r}). If it is one triangle, mirror "
            "it; if it is a Cholesky factor, pass chol @ chol.T."
        )
    variances = np.diag(matrix)
    if flat := [label for label, v in zip(labels, variances, strict=True) if v <= 0]:
        return (
            f"is not positive definite: the variance of {join_labels(flat)} is not positive. "
            "A constant column, or a node fixed by do, carries no information; leave it out."
        )
    scale = np.sqrt(variances)
    *causes, last = find_determined(factor / scale[:, None], 0.0)
    others, corr = join_labels(labels[k] for k in causes), matrix / scale / scale[:, None]
    if np.linalg.eigvalsh(corr[: last + 1, : last + 1])[0] < -_ROUNDING:
        return (
            f"is not positive definite: no data can have these correlations of {labels[last]!r} "
            f"with {others}. Check the entries, and compute them all from the same rows."
        )
    return (
        f"is not positive definite: {labels[last]!r} is collinear with {others} (a duplicate or "
        "a linear function, to within rounding). Drop one of them; "
        "a sample covariance also needs more rows than columns."
    )
