"""The random variable behind ``MarkovSequence``: its draws and its log-density.

Unpickling a model imports this module alone, so everything is registered with PyMC from here.
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.data import MinibatchOp
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, FunctionGraph
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.math import Sum
from pytensor.tensor.random.utils import normalize_size_param
from pytensor.tensor.rewriting.basic import register_canonicalize

from pm_gaussdep._shared.arrays import backend
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.types import Array, Tensor
from pm_gaussdep.sequences.core.chains import Chains
from pm_gaussdep.sequences.model.axes import ROW_SUM_TOLERANCE

MISSING, GIVEN, SCORED = range(3)

_same_events = CheckAndRaise(
    DataError,
    "MarkovSequence fixes its events when the model is built, so new codes in pm.Data must have "
    "the same length, and -1 in the same places. For other events, build the model again.",
)


class EventIndex(NamedTuple):
    """One entry for each event, track by track. Stacked, it is a constant input of the variable."""

    #: The event's place in the variable.
    row: Array
    #: How many earlier events it depends on: the order, or fewer at the start of a track.
    depth: Array
    group: Array
    table: Array
    role: Array


def _chains(tables: Tensor) -> Chains:
    return Chains(tables, *tables.type.shape[1:])


class MarkovSequenceRV(SymbolicRandomVariable):
    """Codes of events, from the tables, a stacked ``EventIndex`` and codes for the events given."""

    name = "markov_sequence"
    extended_signature = "[rng],[size],(t,p,s),(f,n),(n)->[rng],(n)"
    _print_name = ("MarkovSequence", "\\operatorname{MarkovSequence}")

    @classmethod
    def rv_op(
        cls, tables: Tensor, index: Tensor, given: Tensor, *, size: Any = None, rng: Any = None
    ) -> Tensor:
        """Return the variable, which is drawn one event at a time by inverting uniform numbers."""
        outer = [normalize_rng_param(rng), normalize_size_param(size), tables, index, given]
        events, batch = (
            EventIndex(*index.data),
            () if rv_size_is_none(outer[1]) else tuple(outer[1]),
        )
        drawn = events.role == SCORED
        if isinstance(given, pt.TensorConstant):
            blank = (given.data < 0).reshape(-1, len(drawn)).any(axis=0)
            drawn |= (events.role == GIVEN) & blank[events.row]
        least = int(events.depth[drawn].min())

        inner = [outer[0], outer[1], tables.type(), index.type(), given.type()]
        rng, _, tables, index, given = inner
        chains, steps = _chains(tables), EventIndex(*(index[field] for field in range(len(events))))
        thresholds = chains.tables_from(least).cumsum(axis=-1)[..., :-1]
        shape = (len(events.row), *batch)
        next_rng, uniform = pt.random.uniform(size=shape, rng=rng, return_next_rng=True)
        depth = pt.maximum(steps.depth, least).astype("int64")
        given = _of_length(given, len(events.row))
        fixed = pt.where(pt.eq(steps.role, GIVEN), given[..., steps.row], -1)
        fixed = pt.moveaxis(pt.where(pt.eq(steps.role, MISSING), 0, fixed), -1, 0)

        def step(*inputs: Tensor) -> Tensor:
            """Append an event to the past; the last digit of the result is that event."""
            number, code, table, first, span, past, cut = inputs
            chosen = (number[..., None] >= cut[table][first + past % span]).sum(axis=-1)
            return past % chains.pasts * chains.states + pt.where(code < 0, chosen, code)

        each = [uniform, fixed, steps.table, chains.first_rows(depth, least), chains.states**depth]
        start = pt.zeros(batch, dtype="int64")
        pasts = pytensor.scan(step, each, [start], [thresholds], return_updates=False)
        codes = pt.where(pt.eq(steps.role, MISSING), -1, pt.moveaxis(pasts, 0, -1) % chains.states)
        draws = pt.zeros((*batch, shape[0]), dtype="int64")[..., steps.row].set(codes)
        return cls(inputs=inner, outputs=[next_rng, draws])(*outer)


def _of_length(codes: Tensor, length: int) -> Tensor:
    if codes.type.shape[-1] is None:
        codes = _same_events(codes, pt.eq(codes.shape[-1], length))
    elif codes.type.shape[-1] != length:
        raise DataError(f"Mismatched lengths: {codes.type.shape[-1]} codes for {length} events.")
    return pt.specify_shape(codes, (*codes.type.shape[:-1], length))


def refuse_minibatch_of_events(codes: Tensor) -> None:
    """Refuse a minibatch along the events; one of whole sequences, a row each, is sound."""
    sources = (each.owner.op for each in ancestors([codes]) if each.owner)
    if codes.ndim == 1 and any(isinstance(op, MinibatchOp) for op in sources):
        raise ModelError(
            "pm.Minibatch picks events at random, which loses their order. Pass all the events: "
            "they are reduced to counts, so a million cost what a hundred do."
        )


@_logprob.register(MarkovSequenceRV)
def _batch_logp(op: MarkovSequenceRV, values: list[Tensor], *inputs: Tensor, **_: object) -> Tensor:
    """Return ``(*size, groups)`` values, or ``size`` alone for a batch of single sequences."""
    [value], (size, tables, index, given) = values, inputs[1:]
    refuse_minibatch_of_events(value)
    if not isinstance(given, pt.TensorConstant):
        missing = _missing(index)
        value = _same_events(value, pt.eq(_of_length(given, len(missing)) < 0, missing).all())
    found = _group_logp(value, tables, index)
    if rv_size_is_none(size) or not size.type.shape[0]:
        return found
    found = found + pt.zeros((*tuple(size), 1))
    return found if EventIndex(*index.data).group[-1] else found[..., 0]


def _group_logp(value: Tensor, tables: Tensor, index: Tensor) -> Tensor:
    """Return the log-probability of each group's scored events.

    Constant data are reduced here, once, to the count of each transition that occurs.
    """
    events, chains = EventIndex(*index.data.astype(np.int64)), _chains(tables)
    scored = np.flatnonzero(events.role == SCORED)
    depth, group = events.depth[scored], events.group[scored]
    least, size = int(depth.min()), len(events.row)
    constant = isinstance(value, pt.TensorConstant) and value.type.shape == (size,)
    codes = value.data if constant else _of_length(value, size)
    xp = backend(codes).xp

    codes = codes[..., events.row]
    impossible = ((codes < 0) | (codes >= chains.states)) & (events.role != MISSING)
    impossible = impossible | (abs(codes - xp.floor(codes)) > 0)
    codes = xp.clip(codes, 0, chains.states - 1).astype("int64")
    rows = int(chains.first_rows(chains.order + 1, least))
    cell = (events.table[scored] * rows + chains.first_rows(depth, least)) * chains.states
    for lag in range(chains.order + 1):
        cell = codes[..., np.maximum(scored - lag, 0)] * (lag <= depth) * chains.states**lag + cell

    flat, groups = chains.tables_from(least).ravel(), int(events.group[-1]) + 1
    if not constant:
        zeros = pt.zeros((*tuple(value.shape)[:-1], groups), dtype="float64")
        found = zeros[..., group].inc(_checked_log(flat, tables)[cell])
        errors = zeros[..., events.group].inc(impossible.astype("float64"))
        return pt.where(errors > 0, -np.inf, found)

    used, cell = np.unique(cell, return_inverse=True)
    keys, counts = np.unique(group * len(used) + cell, return_counts=True)
    terms = (*np.divmod(keys, len(used)), counts.astype(float))
    inputs = [_checked_log(flat[used], tables), *map(pt.constant, terms)]
    logs, owner, cell, count = inner = [each.type() for each in inputs]
    sums = pt.zeros(groups, dtype="float64")[owner].inc(count * logs[cell])
    found = _GroupSums(inner, [sums])(*inputs)
    if impossible.any():
        found = pt.where(np.bincount(events.group, impossible) > 0, -np.inf, found)
    return found


def _checked_log(probabilities: Tensor, tables: Tensor) -> Tensor:
    return check_parameters(
        pt.log(probabilities),
        tables >= 0,
        abs(tables.sum(axis=-1) - 1) < ROW_SUM_TOLERANCE,
        msg="each row of transition holds probabilities that add up to 1",
    )


class _GroupSums(OpFromGraph):
    """Each group's sum of count times log-probability, kept whole for the rewrite below."""


@register_canonicalize
@node_rewriter([Sum])
def _pool_counts_of_groups(fgraph: FunctionGraph, node: Apply) -> list[Tensor] | None:
    """Add the groups' counts before they meet a shared table, when only the total is needed."""
    source = node.inputs[0].owner
    if source is None or not isinstance(source.op, _GroupSums) or node.outputs[0].ndim:
        return None
    logs, _, cell, count = source.inputs
    return [(np.bincount(cell.data, count.data) * logs).sum().astype(node.outputs[0].dtype)]


def _missing(index: Tensor) -> Array:
    events = EventIndex(*index.data)
    missing = np.zeros(len(events.row), dtype=bool)
    missing[events.row] = events.role == MISSING
    return missing


@_support_point.register(MarkovSequenceRV)
def _starting_codes(op: MarkovSequenceRV, variable: Tensor, *inputs: Tensor) -> Tensor:
    """Return the given events where there are any, and otherwise the first state."""
    index, given = inputs[-2:]
    return pt.broadcast_to(pt.where(_missing(index), -1, pt.maximum(given, 0)), variable.shape)
