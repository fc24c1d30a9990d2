"""Joint distributions of categories: `JointTable`, reading one, and its informations.

The functions on arrays take tables of shape ``(..., stratum, first source, second source,
target)`` and give nats. Leading dimensions are batches, and every information is conditional on
the stratum. The models M7 and M8 are those of the dependency lattice of James, Emenheiser and
Crutchfield (2018).
"""

import math
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeGuard, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pm_gaussdep._shared.column import real_array
from pm_gaussdep._shared.display import MOST_ROWS, Displayed, Parts
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import plain, storable_values
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.types import Flags, Floats, LabelsLike
from pm_gaussdep.decomposition.atoms import Informations, clean_atoms
from pm_gaussdep.decomposition.roles import Blocks, find_variables

#: Probabilities that were printed and typed in again sum to 1 within this.
_ROUNDING = 0.01
TINY = 1e-300
#: Cells that are worked at one time.
_CHUNK = 2**18
_MOST_CYCLES = 2000
#: Empty cells can send a potential to infinity. Products of two must stay finite.
_LARGEST_POTENTIAL = 200.0


class JointTable(Displayed):
    """The probability of every combination of a few categorical variables.

    `pid`, `dependency_lattice`, `mutual_information`, `conditional_information` and
    `total_correlation` take it in place of a covariance. They treat it as exact; for estimates
    with intervals from rows of categories, use `pid_posterior`.

    Parameters
    ----------
    probabilities : DataArray, Series or array
        One dimension for each variable; ``chain`` and ``draw`` are batches. Cells may be 0, and
        counts are divided by their sum. A Series has one level of its index for each variable, as
        ``data.value_counts()`` does. The variables of an array are named 0, 1, ... A table that
        includes its totals is refused.

    Attributes
    ----------
    probabilities : DataArray
        The table, which sums to 1 in each draw.

    Examples
    --------
    >>> import pandas as pd
    >>> import pm_gaussdep as gd
    >>> gate = pd.DataFrame({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "and": [0, 0, 0, 1]})
    >>> table = gd.JointTable(gate.value_counts())
    >>> gd.pid(table, sources=("a", "b"), target="and").to_numpy().round(4)
    array([0.0817, 0.2296, 0.2296, 0.2704])
    """

    def __init__(self, probabilities: xr.DataArray | pd.Series | ArrayLike) -> None:
        table = _as_array(probabilities)
        batch = batch_dims(table)
        if table.ndim == len(batch) or not table.size:
            raise DataError("A JointTable needs one dimension, with levels, for each variable.")
        values = table.to_numpy()
        if not (sound := np.isfinite(values) & (values >= 0)).all():
            at = np.unravel_index(np.argmin(sound), values.shape)
            cell = {
                dim: plain(_levels(table, dim)[k]) for dim, k in zip(table.dims, at, strict=True)
            }
            raise DataError(
                f"The table holds {values[at]} at {cell}. Probabilities must be finite and not "
                "negative; write 0 for a combination that never occurs."
            )
        _refuse_totals(table)
        axes = tuple(axis for axis, dim in enumerate(table.dims) if dim not in batch)
        totals = values.sum(axis=axes, keepdims=True)
        wrong = np.abs(totals - 1) > _ROUNDING
        if wrong.any() and (not totals.all() or (values % 1).any()):
            raise DataError(
                f"The probabilities sum to {totals[wrong].min():.6g}, and not to 1. Divide them by "
                "their sum. Every dimension but chain and draw counts as a variable."
            )
        self.probabilities: xr.DataArray = table.copy(deep=False, data=values / totals)

    def __repr__(self) -> str:
        sizes, variables = self.probabilities.sizes, variables_of(self)
        draws = math.prod(size for dim, size in sizes.items() if dim not in variables)
        shape = " by ".join(f"{sizes[dim]} ({dim})" for dim in variables)
        return f"JointTable, {shape}" + (f", {draws:,} draws" if draws > 1 else "")

    def _parts(self) -> Parts:
        batch = batch_dims(self.probabilities)
        mean = self.probabilities.mean(batch, skipna=False) if batch else self.probabilities
        values, cells, heading = mean.to_numpy().ravel(), np.arange(mean.size), repr(self)
        if mean.size > MOST_ROWS:
            cells = np.argpartition(values, -MOST_ROWS)[-MOST_ROWS:]
            cells = cells[np.argsort(-values[cells])]
            heading += f"; the {MOST_ROWS} likeliest of {mean.size:,} cells"
        levels = zip(mean.dims, np.unravel_index(cells, mean.shape), strict=True)
        index = pd.MultiIndex.from_arrays([_levels(mean, dim)[at] for dim, at in levels])
        column = "mean probability" if batch else "probability"
        return [heading, pd.DataFrame({column: values[cells]}, index.set_names(mean.dims))]


def _levels(table: xr.DataArray, dim: Hashable) -> pd.Index:
    if dim in table.coords and dim not in table.indexes:
        return pd.Index(table.coords.variables[dim].to_numpy())
    return table.get_index(dim)


def _refuse_totals(table: xr.DataArray) -> None:
    """Refuse a level that holds the sum of the other levels in every cell, as a margin does.

    A true distribution can have one, as the sum of two coins does. So the level must be named like
    a total. In a table that does not sum to 1, any text will do, and so will such a level in
    every variable.
    """
    batch, found = batch_dims(table), {}
    values = table.variable[dict.fromkeys(batch, 0)].to_numpy()
    variables = [dim for dim in table.dims if dim not in batch]
    for axis, dim in enumerate(variables):
        rows = np.moveaxis(values, axis, 0)
        at = rows.reshape(len(rows), -1).sum(axis=1).argmax()
        if len(rows) > 2 and np.allclose(2 * rows[at], rows.sum(axis=0), 1e-3, 0):
            found[dim] = plain(_levels(table, dim)[at])
    texts = [level for level in found.values() if isinstance(level, str)]
    doubtful = abs(values.sum() - 1) > _ROUNDING and (texts or len(found) == len(variables) > 1)
    if doubtful or any(re.search(r"(?i)^all$|total", text) for text in texts):
        raise DataError(
            f"The levels {found} hold the sums of the others, as the totals of a table do. Drop "
            "them, as with crosstab(margins=False). If they are true levels, divide the table by "
            "its sum, and name none 'All' or 'Total'."
        )


def _as_array(source: xr.DataArray | pd.Series | ArrayLike) -> xr.DataArray:
    if isinstance(source, xr.DataArray):
        if source.dtype == np.float64:
            return source
        return source.copy(data=real_array("probabilities", source.to_numpy()))
    if hasattr(source, "columns") or isinstance(source, xr.Dataset):
        raise DataError(
            "A JointTable takes probabilities, and not rows. Pass data.value_counts(), or "
            "crosstab.stack(); for intervals use gd.pid_posterior(data, ...)."
        )
    if not isinstance(source, pd.Series):
        values = real_array("probabilities", source)
        return xr.DataArray(values, dims=range(values.ndim))
    if source.index.has_duplicates:
        raise DataError(f"The table lists {source.index[source.index.duplicated()][0]!r} twice.")
    names = [k if name is None else name for k, name in enumerate(source.index.names)]
    levels = (source.index.get_level_values(k) for k in range(len(names)))
    codes, labels = zip(
        *(pd.factorize(k, True, use_na_sentinel=False) for k in levels), strict=True
    )
    shape = [len(own) for own in labels]
    Limit.CELLS.check(math.prod(shape), "Merge levels, or use fewer variables.")
    values = np.zeros(shape)
    values[codes] = real_array("probabilities", source)
    return labelled_table(values, dict(zip(names, map(np.asarray, labels), strict=True)))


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

    def joint(self, columns: Sequence[Hashable]) -> JointTable:
        """Return the table whose dimensions have these labels, in any order."""


type JointLike = JointTable | HasProbability | HasJoint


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
    coords = {dim: xr.Variable([dim], storable_values(own)) for dim, own in levels.items()}
    table = xr.DataArray(values, dims=list(levels)).assign_coords(xr.Coordinates(coords, {}))
    return table.assign_coords({dim: own for dim, own in coords.items() if isinstance(dim, str)})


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
    chosen = find_variables({"given": given, **blocks}, variables_of(source), "The distribution")
    labels = [label for block in chosen for label in block]
    if (table := _held(source)) is None:
        assert isinstance(source, HasJoint)
        table = source.joint(labels).probabilities
    dims = batch_dims(table)
    shape = [math.prod(table.sizes[label] for label in block) for block in chosen]
    Limit.CELLS.check(math.prod(shape), "Merge levels, or use fewer variables.")
    values = table.transpose(*dims, *labels, ...).to_numpy()
    if rest := tuple(range(len(dims) + len(labels), values.ndim)):
        values = values.sum(axis=rest)
    coords = {name: c for name, c in table.coords.items() if c.dims and set(c.dims) <= set(dims)}
    return Tables(values.reshape(*values.shape[: len(dims)], *shape), chosen[1:], dims, coords)


def entropy(tables: Floats, axes: int) -> Floats:
    """Return the entropy of the last ``axes`` axes."""
    flat = tables.reshape(*tables.shape[: tables.ndim - axes], -1)
    return -np.vecdot(flat, np.log(flat + TINY))


def entropy_of(tables: Tables, kept: Flags) -> Floats:
    """Return the entropy of the ``kept`` blocks, given the stratum."""
    axes = np.arange(-len(kept), 0)
    both, strata = (tables.values.sum(axis=tuple(others)) for others in (axes[~kept], axes))
    return entropy(both, int(kept.sum()) + 1) - entropy(strata, 1)


def table_informations(tables: Floats, tolerance: float | None = 1e-13) -> Informations:
    """Return the five informations. ``tolerance=None`` leaves out M8, which MMI does not need."""
    batch, shape = tables.shape[:-4], tables.shape[-4:]
    flat, step = tables.reshape(-1, *shape), max(_CHUNK // math.prod(shape), 1)
    parts = [_informations(flat[k : k + step], tolerance) for k in range(0, len(flat), step)]
    first, second, joint, markov, pairwise = np.concatenate(parts, axis=1).reshape(5, *batch)
    return Informations(first, second, joint, markov, np.zeros(batch), pairwise)


def table_atoms(tables: Floats, measures: Sequence[str], tolerance: float = 1e-13) -> Floats:
    """Return atoms of shape ``(..., measure, atom)``."""
    needed = tolerance if "idep" in measures else None
    return clean_atoms(table_informations(tables, needed), measures)


def _informations(tables: Floats, tolerance: float | None) -> Floats:
    sources = np.einsum("nzabc->nzab", tables)
    one, other = np.einsum("nzabc->nzac", tables), np.einsum("nzabc->nzbc", tables)
    target = np.einsum("nzac->nzc", one)
    strata = entropy(target.sum(axis=-1), 1)
    whole = entropy(target, 2) - strata
    alone = [entropy(np.einsum("nzac->nza", margin), 2) for margin in (one, other)]
    first, second = whole + alone[0] - entropy(one, 3), whole + alone[1] - entropy(other, 3)
    joint = whole + entropy(sources, 3) - entropy(tables, 4)
    under_m7 = one / (target[..., None, :] + TINY) @ other.mT
    markov = alone[0] + alone[1] - strata - entropy(under_m7, 3)
    pairwise = joint
    if tolerance is not None:
        ab, ay, by = (margin.reshape(-1, *margin.shape[2:]) for margin in (sources, one, other))
        left = _pairwise_equivocation(ab, ay, by, tolerance)
        pairwise = whole - left.reshape(len(tables), -1).sum(axis=1)
        pairwise = np.minimum(np.maximum(pairwise, np.maximum(first, second)), joint)
    return np.array([first, second, joint, markov, pairwise])


def _pairwise_equivocation(sources: Floats, one: Floats, other: Floats, tolerance: float) -> Floats:
    """Return H(Y | X0, X1) under M8, which keeps the three given margins.

    There p(y | x0, x1) is proportional to exp(u[x0, y] + v[x1, y]), and iterative proportional
    fitting finds u and v. Alone it needs millions of steps when empty cells put them at infinity,
    so each two steps are extrapolated (SQUAREM: Varadhan and Roland, 2008).
    """
    split = one.shape[1]
    margins = np.concatenate([one, other], axis=1)

    def fit(potentials: Floats) -> tuple[Floats, Floats]:
        """Take one step, and give the cross-entropy before it, which is never too low."""
        scalings = np.exp(potentials) * (margins > 0)
        u, v = scalings[:, :split], scalings[:, split:]
        totals = u @ v.mT + TINY
        loss = np.einsum("nab,nab->n", sources, np.log(totals))
        loss -= np.einsum("nac,nac->n", margins, potentials)
        u[:] = margins[:, :split] / (sources / totals @ v + TINY)
        v[:] = margins[:, split:] / ((sources / (u @ v.mT + TINY)).mT @ u + TINY)
        return np.log(np.where(scalings > 0, scalings, 1)), loss

    found, active = np.full(len(margins), np.inf), np.arange(len(margins))
    start, reach = np.zeros(margins.shape), np.full(len(margins), 4.0)
    for _ in range(_MOST_CYCLES):
        once, loss = fit(start)
        going = (found[active] - loss > tolerance) & (loss > tolerance)
        found[active] = np.minimum(found[active], loss)
        if not going.all():
            state = (active, sources, margins, start, once, reach)
            active, sources, margins, start, once, reach = (part[going] for part in state)
            if not len(active):
                break
        twice, loss = fit(once)
        step, bend = once - start, twice - 2 * once + start
        lengths = [np.einsum("nac,nac,nac->n", margins, part, part) for part in (step, bend)]
        leap = np.clip(np.sqrt(lengths[0] / (lengths[1] + TINY)), 1, reach)[:, None, None]
        guess = start + 2 * leap * step + leap**2 * bend
        with np.errstate(over="ignore", invalid="ignore"):
            settled, new = fit(guess.clip(-_LARGEST_POTENTIAL, _LARGEST_POTENTIAL))
            better = (new <= loss) & (np.abs(settled).max(axis=(1, 2)) <= _LARGEST_POTENTIAL)
        start = np.where(better[:, None, None], settled, twice)
        reach = np.where(better, np.maximum(reach, 4 * leap[:, 0, 0]), 1 + leap[:, 0, 0] / 4)
    return found
