"""Transition tables in a PyMC model: their axes and labels, and the information that they imply.

A table has shape ``(..., past, state)``: a row for each past, and a column for each next state.
The columns set the order of the states, and the rows follow them. Labels follow the rule of
`Labelled`: declared ones are matched, and any other expression is positional or refused.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from numbers import Integral

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import (
    as_dict,
    find_labels,
    join_labels,
    label_index,
    match_labels,
    merely_counts,
    repeated,
    suggest,
)
from pm_gaussdep._shared.limits import Limit, check_count
from pm_gaussdep._shared.model.tensors import Labelled, constant_value, coordinate
from pm_gaussdep._shared.results import nats_per
from pm_gaussdep._shared.types import Array, Ints, Tensor, ValuesLike
from pm_gaussdep.sequences.entropies import Entropies, entropy, ratio
from pm_gaussdep.sequences.events import Sequences

PARTS = ("pooled", "memory", "variability")
#: Wide enough for rows that were computed in float32.
ROW_SUM_TOLERANCE = 1e-5

_same_shape = CheckAndRaise(
    ModelError, "transition has changed shape, through pm.Data or dims. Build the model again."
)


class Chains:
    """What ``(chain, past, state)`` tables imply, as numbers or as tensors of a known shape.

    A past is the last ``order`` codes, read as the digits of a number with the oldest first.
    Entropies are in nats.
    """

    def __init__(self, tables: Array) -> None:
        self.pasts, self.states = (tables.type if is_tensor(tables) else tables).shape[1:]
        self.tables, self.order = tables, _order_of(self.pasts, self.states)
        self._backend = backend(tables)

    def balance(self) -> Array:
        """Return the matrices A for which Aπ = 1 at the stationary π; singular if π is not one."""
        remedy = "Use a lower order; a likelihood with condition_on=order has no such limit."
        Limit.PASTS.check(self.pasts, remedy)
        moves, past = self.tables, np.arange(self.pasts)
        if self.order > 1:
            follows = past // self.states == past[:, None] % (self.pasts // self.states)
            moves = moves[:, :, past % self.states] * follows
        return 1 + np.eye(self.pasts) - moves.swapaxes(-1, -2)

    @cached_property
    def stationary(self) -> Array:
        """The long-run probability of each past."""
        xp = self._backend.xp
        if self.pasts == 1:
            return xp.ones_like(self.tables[:, :, 0])
        if self.pasts == 2:  # a gradient is 15 times faster than by a batch of solves
            arrivals = xp.stack([self.tables[:, 1, 0], self.tables[:, 0, 1]], axis=-1)
            return arrivals / arrivals.sum(axis=-1, keepdims=True)
        return xp.maximum(self._backend.solve(self.balance(), np.ones((self.pasts, 1)))[..., 0], 0)

    def tuples(self, length: int) -> Array:
        """Return the stationary probability of each tuple of ``length`` events."""
        if length <= self.order:
            shape = (-1, self.states**length, self.states ** (self.order - length))
            return self.stationary.reshape(shape).sum(axis=-1)
        found = self.stationary
        for known in range(self.order, length):
            by_past = found.reshape((-1, self.states ** (known - self.order), self.pasts, 1))
            found = (by_past * self.tables[:, None]).reshape((-1, self.states ** (known + 1)))
        return found

    def tables_from(self, depth: int) -> Array:
        """Stack the tables for a past of ``depth`` events, ``depth + 1``, and so on to the order.

        Where a track has too short a past, the rest of it is taken to be stationary.
        """
        early = []
        for known in range(depth, self.order):
            joint = self.tuples(known + 1).reshape((-1, self.states**known, self.states))
            early.append(ratio(joint, joint.sum(axis=-1, keepdims=True), least=0.0))
        return self._backend.xp.concatenate([*early, self.tables], axis=1) if early else self.tables

    def first_rows(self, depths: Array, least: int) -> Array:
        """Return where the table for each depth begins in ``tables_from(least)``."""
        return (self.states**depths - self.states**least) // (self.states - 1)

    def entropies(self, length: int) -> Entropies:
        """Return each chain's entropies, by the chain rule: no table of tuples is formed."""
        joint = entropy(self.tuples(min(length, self.order)))
        if length > self.order:
            rate = (self.stationary * entropy(self.tables)).sum(axis=-1)
            joint = joint + (length - self.order) * rate
        return Entropies(joint, entropy(self.tuples(1))[:, None] * np.ones(length))

    def pooled_entropies(self, weights: Array, length: int) -> Entropies:
        """Return the entropies of a tuple from a chain that is picked with these weights."""
        joint, single = ((weights[:, None] * self.tuples(n)).sum(axis=0) for n in (length, 1))
        return Entropies(entropy(joint), entropy(single) * np.ones(length))


def _order_of(pasts: int, states: int) -> int:
    """Return how many events make a past, in a table of ``pasts`` rows and ``states`` columns."""
    if states < 2:
        raise ModelError(
            "transition must have a column for each of at least two states; a constant sequence "
            "needs no model."
        )
    order = round(np.log(max(pasts, 1)) / np.log(states))
    if states**order != pasts:
        raise ModelError(
            f"transition has {pasts} rows for {states} states. It needs one for each past: 1 for "
            f"no memory, {states} for first order, {states**2} for second, and so on. A table for "
            "each group has shape (groups, pasts, states)."
        )
    return order


class Transition:
    """The user's table, checked, and with its rows in the order that its columns imply.

    Parameters
    ----------
    states
        Those of the data, if there are any.
    reorder
        Whether the columns take the order of ``states``, or keep their own.

    Attributes
    ----------
    variable
        The table with its axes in order, and with their labels as the user gave them.
    tables
        Its values, of shape ``(table, past, state)``.
    numbers
        The same as an array, if they are fixed.
    codes
        The column of each of ``states``.
    """

    def __init__(
        self, table: ValuesLike, states: Sequence[Hashable] = (), reorder: bool = False
    ) -> None:
        given = Labelled.read("transition", table)
        if not given.shape or None in given.shape:
            raise ModelError("transition must be a table of probabilities, of a fixed shape.")
        self.variable = _arrange_axes(given)
        self.shape = tuple(length or 0 for length in self.variable.shape)
        self.order = _order_of(*self.shape[-2:])
        self.codes = self.positions(-1, states, "states")

        rows, columns = self._match_pasts(states), np.arange(self.shape[-1])
        if reorder:
            columns = np.r_[self.codes, np.setdiff1d(columns, self.codes)]
            rows = rows.reshape([len(columns)] * self.order)[np.ix_(*[columns] * self.order)]
            self.codes = np.arange(len(states))
        tensor = self.variable.tensor
        if tensor.type.shape != self.shape:
            fits = pt.eq(tensor.shape, np.array(self.shape)).all()
            tensor = pt.specify_shape(_same_shape(tensor, fits), self.shape)
        tensor = _take(_take(tensor, np.ravel(rows), -2), columns, -1).astype("float64")
        self.tables = tensor.reshape((int(np.prod(self.shape[:-2])), *self.shape[-2:]))
        fixed = isinstance(given.tensor, pt.TensorConstant)
        self.numbers = constant_value(self.tables) if fixed else None
        if self.numbers is not None:
            sums = self.numbers.sum(axis=-1)
            bad = ~((np.abs(sums - 1) < ROW_SUM_TOLERANCE) & (self.numbers >= 0).all(axis=-1))
            if bad.any():
                raise ModelError(
                    f"Each row of transition must be probabilities that add up to 1, but one is "
                    f"{self.numbers[bad][0].tolist()}. A row is the past; a column, the next state."
                )

    def positions(self, axis: int, wanted: Sequence[Hashable], what: str) -> Ints:
        """Return where each of the data's states or groups is along an axis.

        Labels come first. Where none of them applies, whole numbers that fit are positions
        themselves. Otherwise the axis has an entry for each, in the order of ``wanted``.
        """
        size, own = self.shape[axis], self.variable.labels[axis]
        found = find_labels(own or [], wanted)
        if (found >= 0).all():
            return found
        numbered = all(isinstance(k, Integral) and 0 <= int(k) < size for k in wanted)
        if own and not merely_counts(own) and (found.max() >= 0 or not numbered):
            absent = [wanted[at] for at in np.flatnonzero(found < 0).tolist()]
            raise ModelError(
                f"transition has no entry for the {what} {join_labels(absent)}; its labels are "
                f"{join_labels(own)}.{suggest(absent[0], own)}"
            )
        # With an entry to spare, numbers that an ancestor has as labels may not be positions.
        listed = [labels for labels in self.candidates(axis) if not merely_counts(labels)]
        in_doubt = any(find_labels(labels, wanted).min() >= 0 for labels in listed)
        if len(wanted) != size and (in_doubt or not numbered):
            raise ModelError(
                f"transition has room for {size} {what}, and the data have {len(wanted)}: "
                f"{join_labels(wanted)}. Its shape must be (pasts, states) or (groups, pasts, "
                "states). To allow for a state that never occurs, pass a pd.Categorical, or label "
                "the table with pm.Deterministic(name, value, dims=...)."
            )
        found = np.array(wanted, dtype=int) if numbered else np.arange(size)
        self._check_positional(axis, [wanted[at] for at in np.argsort(found)])
        return found

    def candidates(self, axis: int) -> list[list[Hashable]]:
        """Return an axis's own labels, or else those of its ancestors' dimensions of its length."""
        if own := self.variable.labels[axis]:
            return [own]
        inherited = (labels for axes in self.variable.inherited for _, labels in axes)
        return [labels for labels in inherited if labels and len(labels) == self.shape[axis]]

    def _check_positional(self, axis: int, wanted: Sequence[Hashable]) -> None:
        """Refuse an unlabelled axis whose ancestors list ``wanted`` in another order."""
        variable = self.variable
        if axis == -1:  # an ancestor that lists the states only by row is not transposed
            variable = replace(variable, what="A row of transition", shape=self.shape[-1:])
        if variable.labels[axis] is None:
            variable.check_positional(axis, wanted)

    def _match_pasts(self, states: Sequence[Hashable]) -> Ints:
        """Return the row of each past, with the pasts in the order that the columns imply."""
        own, in_order = self.variable.labels[-1], np.arange(self.shape[-2])
        for labels in self.candidates(-1):  # an expression's parts must agree with each other
            self._check_positional(-1, labels)
        if not self.order or not (own or states):
            return in_order
        columns = list(own or range(self.shape[-1]))
        if merely_counts(columns):
            for state, code in zip(states, self.codes, strict=True):
                columns[code] = state
        spellings: list[Sequence[Hashable]] = [columns]
        if self.order > 1:
            pasts = list(product(columns, repeat=self.order))
            spellings = [*([gap.join(map(str, p)) for p in pasts] for gap in (", ", "")), pasts]
        if (named := self.variable.labels[-2]) is None:
            for spelling in spellings:
                self._check_positional(-2, spelling)
            return in_order
        used = max(spellings, key=lambda spelling: (find_labels(named, spelling) >= 0).sum())
        rows = self.variable.order(-2, used)
        if own != columns and (rows != in_order).any():
            raise ModelError(
                f"The columns of transition have no labels, so its states are taken in the order "
                f"{join_labels(columns)}, but its rows are labelled in another. Take the "
                "coordinates from gd.Sequences(...).coords, or label its columns too."
            )
        return rows

    def check_stationary(self) -> None:
        """Refuse numbers that have more than one stationary distribution."""
        if self.numbers is not None and self.order:
            ranks = np.linalg.matrix_rank(Chains(self.numbers).balance())
            if (ranks < self.shape[-2]).any():
                raise ModelError(
                    "transition has no single stationary distribution, because some states never "
                    "lead to each other. Give those moves a small probability."
                )


def _arrange_axes(table: Labelled) -> Labelled:
    """Return the table as ``(..., past, state)``, moving only dimensions that say what they are.

    Those are ``group``, ``next_state``, and ``state`` beside it. A vector, or a vector for each
    group, is a table with no memory, and gets one row.
    """
    rank = {"state": 1, "next_state": 2} if "next_state" in table.dims else {}
    rank |= {"group": -1} if "group" in table.dims[-2:] else {}
    ranks = [rank.get(str(dim), 0) for dim in table.dims]
    if table.by_name and repeated(sorted(ranks)[-3:]):
        raise ModelError(
            f"The dimensions {table.dims} of transition have no order, so their names must say "
            "which is which. Call them 'group', 'state' and 'next_state', as the coords of "
            "gd.Sequences do."
        )
    table = table.transpose(np.argsort(ranks, kind="stable").tolist())
    if table.dims[:-1] not in ((), ("group",)):
        return table
    return replace(
        table,
        tensor=table.tensor[..., None, :],
        shape=(*table.shape[:-1], 1, table.shape[-1]),
        dims=(*table.dims[:-1], None, table.dims[-1]),
        labels=(*table.labels[:-1], None, table.labels[-1]),
    )


def _take(tensor: Tensor, order: Ints, axis: int) -> Tensor:
    """Permute an axis, adding nothing to the graph if it is in order."""
    return pt.take(tensor, order, axis=axis % tensor.ndim) if (np.diff(order) < 0).any() else tensor


def SequenceInformation(
    name: str,
    transition: ValuesLike,
    length: int = 2,
    *,
    split: bool = False,
    weights: ValuesLike | Sequences | None = None,
    normalized: bool = False,
    units: str = "bits",
    dims: str | Sequence[str | None] | None = None,
) -> Tensor:
    """Add the total correlation of successive events in a stationary Markov chain to the model.

    Parameters
    ----------
    name : str
        The Deterministic's name.
    transition : tensor_like
        Probabilities of shape ``(..., pasts, states)``, as for :class:`MarkovSequence`. There is
        one result for each table.
    length : int
        The number of events in a tuple.
    split : bool
        Given a table for each animal, return three numbers along ``<name>_part``. ``pooled`` is the
        information in the tuples of all animals together; ``memory`` is the mean information within
        an animal; and ``variability`` is the difference, which is negative if the animals' memories
        cancel. There is a [limit](limits.md) on animals × states^length.
    weights : array-like or Sequences, optional
        With ``split``, each animal's share of the tuples; equal by default. Labels are matched to
        those of ``transition``. If it has none, a dict or Series is taken in sorted order.
        ``Sequences`` give their own numbers of tuples, so that ``pooled`` is what
        :func:`sequence_information` estimates.
    normalized : bool
        Whether to divide by the most that the margins allow; with ``split``, the pooled margins.
    units : {"bits", "nats"}
        The unit of information.
    dims : str or tuple of str, optional
        The dimensions of the result; by default the leading ones that ``transition`` declares. The
        values follow the labels of these dimensions, which with ``split`` are the three parts.

    Returns
    -------
    TensorVariable

    Notes
    -----
    The doubt about each free entry of a table adds to the information of every draw. With many
    states, let the model learn the scale of the effects of the past, as the guide's does. The
    information of events that have no memory then stays near 0.

    Examples
    --------
    Two animals with opposite biases and no memory:

    >>> import pymc as pm
    >>> import pm_gaussdep as gd
    >>> with pm.Model() as model:
    ...     parts = gd.SequenceInformation("info", [[[0.8, 0.2]], [[0.2, 0.8]]], split=True)
    >>> model.coords["info_part"]
    ('pooled', 'memory', 'variability')
    >>> abs(parts.eval(mode="FAST_COMPILE")).round(3).tolist()
    [0.096, 0.0, 0.096]
    """
    model, scale = pm.modelcontext(None), nats_per(units)
    length = check_count("length", length, 2, Limit.LAGS)
    names = [dims] if isinstance(dims, str) else list(dims or ())
    table = Transition(transition)
    table.check_stationary()
    chains = Chains(table.tables)
    each = chains.entropies(length)
    if not split:
        if weights is not None:
            raise ModelError("weights pool the animals, which needs split=True.")
        value = each.normalized if normalized else each.total_correlation / scale
        if not names and all(dim in model.coords for dim in table.variable.dims[:-2]):
            names = list(table.variable.dims[:-2])
        value = _follow_dims(value.reshape(table.shape[:-2]), table.variable, names)
        return pm.Deterministic(name, value, dims=names or None)

    if len(table.shape) != 3:
        raise ModelError(
            f"split=True needs a table for each animal, (groups, pasts, states), not {table.shape}."
        )
    cells = table.shape[0] * chains.states ** min(length, 64)
    Limit.CELLS.check(cells, "Use a shorter length.", "groups × tuples")
    shares = _read_weights(weights, table, length)
    shares = shares / shares.sum()
    pooled = chains.pooled_entropies(shares, length)
    memory = (shares * each.total_correlation).sum()
    parts = pt.stack([pooled.total_correlation, memory, pooled.total_correlation - memory])
    if not names:
        names = [f"{name}_part"]
        model.add_coord(names[0], PARTS)
    if (labels := coordinate(names[0])) and not merely_counts(labels):
        parts = _take(parts, match_labels("The split", PARTS, labels), 0)
    value = ratio(parts, pooled.ceiling) if normalized else parts / scale
    return pm.Deterministic(name, value, dims=names)


def _follow_dims(value: Tensor, table: Labelled, dims: Sequence[str | None]) -> Tensor:
    """Put a result for each table in the order of the dimensions that it is to be stored under."""
    if len(dims) != value.ndim:
        return value
    axes = list(range(value.ndim))
    if None not in dims and len(set(dims)) == len(dims) and set(dims) == set(table.dims[:-2]):
        axes = [table.dims.index(dim) for dim in dims]
    for dim, axis in zip(dims, axes, strict=True):
        if len(labels := coordinate(dim) or []) == table.shape[axis]:
            value = _take(value, table.order(axis, labels), axis)
    return value.transpose(axes) if axes != sorted(axes) else value


def _read_weights(weights: ValuesLike | Sequences | None, table: Transition, length: int) -> Array:
    """Return a weight for each table. An animal that labelled weights leave out gets 0."""
    size = table.shape[0]
    if weights is None:
        return np.ones(size)
    if isinstance(weights, Sequences):
        timeline, groups = weights._timeline, label_index(weights.groups)
        starts = timeline.tuple_starts(weights.codes[timeline.rows] >= 0, length)
        counts = np.bincount(timeline.group[starts], minlength=len(groups))
        weights = pd.Series(counts[: len(groups)], groups)
    elif isinstance(weights := as_dict(weights), dict):
        weights = pd.Series(weights).sort_index()  # as unlabelled tables have their groups
    given = Labelled.read("weights", weights)
    own = given.labels[0] if given.shape else None
    if own and (len(own) != size or not merely_counts(own, table.variable.labels[0] or ())):
        positions = table.positions(0, own, "groups")
    else:
        positions = np.arange(size)
    numbers = constant_value(given.tensor)
    valid = numbers is None or ((numbers >= 0).all() and 0 < numbers.sum() < np.inf)
    if given.shape not in (positions.shape, (None,)) or not valid:
        raise ModelError(f"weights must be {size} numbers of at least 0, one for each animal.")
    if own is None:
        for labels in table.candidates(0):
            given.check_positional(0, labels)
    return pt.zeros(size, "float64")[positions].set(pt.specify_shape(given.tensor, positions.shape))
