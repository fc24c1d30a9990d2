"""A PyMC distribution over ragged, grouped sequences, with its draws and its log-density.

`MarkovSequence` reads the user's arguments into three tensors: the tables, an `EventIndex`, and
the codes of the events that are taken as given. `MarkovSequenceRV` takes those. Unpickling a model
imports this module, so everything is registered with PyMC from here.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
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

from pm_gaussdep._shared.arrays import backend, is_tensor
from pm_gaussdep._shared.column import as_series
from pm_gaussdep._shared.containers import read_table
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import find_labels, join_labels, storable_labels
from pm_gaussdep._shared.limits import Limit, check_count
from pm_gaussdep._shared.model.tensors import coordinate, current_shape
from pm_gaussdep._shared.types import Array, Flags, Ints, Tensor, ValuesLike
from pm_gaussdep._shared.units import FEWEST
from pm_gaussdep.sequences.entropies import cross_tabulate
from pm_gaussdep.sequences.events import (
    EventsLike,
    Sequences,
    Timeline,
    as_sequences,
    positions_in_runs,
)
from pm_gaussdep.sequences.model.transition import ROW_SUM_TOLERANCE, Chains, Transition

#: An event has no value, or is conditioned on, or counts in the log-density.
MISSING, GIVEN, SCORED = range(3)
#: With fewer events than this for each group, skipping the first one biases memory upward.
_SHORT_GROUP = 10

_same_events = CheckAndRaise(
    DataError,
    "MarkovSequence fixes its events when the model is built, so new codes in pm.Data must have "
    "the same length, and -1 in the same places. For other events, build the model again.",
)


class EventIndex(NamedTuple):
    """One entry for each event, track by track. Stacked, it is a constant input of the variable."""

    #: The event's position in the variable.
    row: Array
    #: How many earlier events it depends on: the order, or fewer at the start of a run.
    depth: Array
    group: Array
    #: Which of the tables it follows.
    table: Array
    #: ``MISSING``, ``GIVEN`` or ``SCORED``.
    role: Array


class _Inputs(NamedTuple):
    """The inputs of `MarkovSequenceRV`, which ``MarkovSequence.dist`` also takes ready-made."""

    tables: Tensor
    index: Tensor
    given: Tensor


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
        events = EventIndex(*index.data)
        batch = () if rv_size_is_none(outer[1]) else tuple(outer[1])
        drawn = events.role == SCORED
        if isinstance(given, pt.TensorConstant):
            blank = (given.data < 0).reshape(-1, len(drawn)).any(axis=0)
            drawn |= (events.role == GIVEN) & blank[events.row]
        least = int(events.depth[drawn].min())

        inner = [outer[0], outer[1], tables.type(), index.type(), given.type()]
        rng, _, tables, index, given = inner
        chains, steps = Chains(tables), EventIndex(*(index[field] for field in range(len(events))))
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


class MarkovSequence(pm.Discrete):
    """Markov chains of any order, over tracks of any lengths from any number of animals.

    The variable has one integer for each row of the data: the position of its state along the
    last axis of ``transition``, or among the states of observed ``Sequences``; -1 is missing. Its
    log-likelihood has one value for each group, in the order of ``Sequences.groups``, so
    ``az.loo`` leaves out whole animals. A batch has one value for each sequence and any group.

    Observed data are reduced to transition counts, so sampling costs the same for any number of
    events. Codes in ``pm.Data`` are counted at every step, unless the model is frozen with
    ``pymc.model.transform.optimization.freeze_dims_and_data``.

    Parameters
    ----------
    name : str
        The variable's name.
    transition : tensor_like
        Probabilities of shape ``(pasts, states)``, or ``(groups, pasts, states)``. There are
        ``states ** order`` pasts, in the order of ``itertools.product``, oldest event first; a
        vector has no memory. Groups, pasts and states are matched by label if it has ``dims``, or
        labels from pandas or xarray. A past of several events is labelled as ``"LR"`` or
        ``"L, R"``. The dimensions ``group``, ``state`` and ``next_state`` may come in any order,
        and a ``pymc.dims`` table needs those names. Any other expression follows the order of
        ``Sequences.coords``.
    observed : array-like, label, Sequences or pm.Data, optional
        The events; a 2-D array is a batch, with a sequence in each row. ``pm.Data`` must hold
        integer codes, and keep its length and missing values.
    bins : int or array-like, optional
        As for :class:`Sequences`.
    condition_on : int, optional
        How many events at each start are taken as given: they are not scored, and predictive draws
        repeat them. The default is 1 for observed data, whatever the order, so that models of
        different orders score the same events; without data it is 0. It is also 0 for ten or more
        groups of under 10 events on average, whose first events say much about them. Scored events
        with too short a past follow the stationary distribution. To compare orders without assuming
        stationarity, give every model the highest order compared.
    n_events : int, optional
        The length, if there are no data, groups, tracks or dims to give it.
    **kwargs
        ``groups``, ``tracks``, ``times`` and ``data``, as for :class:`Sequences`; the chain starts
        afresh at each track and missing value. The rest go to ``pm.Distribution``. If ``dims``
        names the dimension of the groups, its labels go on the log-likelihood, and the events get
        the dimension ``<name>_event``.

    Notes
    -----
    If each animal has its own parameters, expect high Pareto k values from ``az.loo``.

    An expression is refused if it is computed from a variable that lists the states or groups in
    another order; label it with ``pm.Deterministic(name, value, dims=...)``. Unlabelled columns are
    refused too, if the rows list the states in another order. Events or groups that are whole
    numbers, and are not among the table's labels, count as positions along its axis.

    For kinds of animal, give ``pm.Mixture`` a batch and a list of ``MarkovSequence.dist(table,
    n_events=n)``. Components with ``groups`` are scored group by group, but PyMC draws one
    component for all the groups. ``pm.Minibatch`` may pick whole rows of a batch, never single
    events.

    Predictive draws keep the data's tracks, missing values and given events. Turn their codes into
    states with ``Sequences.decode`` before you analyse them.

    The density, its gradient and the draws run under Numba and JAX. Where a stationary distribution
    is needed, there is a [limit](limits.md) on the number of pasts.

    Examples
    --------
    >>> import pymc as pm
    >>> import pm_gaussdep as gd
    >>> turns = gd.Sequences({"ann": list("LLRLL"), "bob": list("RRL")})
    >>> with pm.Model(coords=turns.coords) as model:
    ...     table = pm.Dirichlet("table", [1.0, 1.0], dims=("state", "next_state"))
    ...     x = gd.MarkovSequence("x", table, observed=turns)
    >>> model.rvs_to_values[x].data.tolist()
    [0, 0, 1, 0, 0, 1, 1, 0]
    """

    rv_type = MarkovSequenceRV
    rv_op = MarkovSequenceRV.rv_op

    def __new__(
        cls,
        name: str,
        transition: ValuesLike,
        *,
        observed: EventsLike | Tensor = None,
        bins: ArrayLike | None = None,
        condition_on: int | None = None,
        n_events: int | None = None,
        **kwargs: Any,
    ) -> Tensor:
        """Add the variable to the current model."""
        if observed is None:
            if bins is not None:
                raise ModelError("bins applies to observed values, and there are none.")
            kwargs |= {"condition_on": condition_on, "n_events": n_events}
            return super().__new__(cls, name, transition, **kwargs)
        if is_tensor(observed):
            observed = pt.as_tensor(observed, allow_xtensor_conversion=True)
        table, timeline, codes = _read_observed(observed, transition, bins, _pop_reading(kwargs))
        if n_events not in (None, length := len(timeline.rows)):
            raise DataError(f"Mismatched lengths: n_events is {n_events} for {length} events.")
        given = observed if is_tensor(observed) else codes
        # The data alone decide, so that all models of them score the same events.
        many_short = FEWEST <= len(timeline.group_labels) > length / _SHORT_GROUP
        skip = int(not many_short) if condition_on is None else condition_on
        inputs = _prepare(table, timeline, codes.reshape(-1, length)[0] >= 0, given, skip)
        kwargs["dims"] = _label_groups(name, kwargs.get("dims"), timeline)
        return super().__new__(cls, name, inputs, observed=given, **kwargs)

    @classmethod
    def dist(
        cls,
        transition: ValuesLike | _Inputs,
        *,
        condition_on: int | None = None,
        n_events: int | None = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return the variable outside a model. Its draws start in the stationary distribution.

        Examples
        --------
        >>> import pymc as pm
        >>> import pm_gaussdep as gd
        >>> x = gd.MarkovSequence.dist([[0.9, 0.1], [0.5, 0.5]], n_events=3, condition_on=1)
        >>> pm.logp(x, [0, 0, 1]).exp().eval(mode="FAST_COMPILE").round(3).tolist()
        [0.09]
        """
        shape = kwargs.get("shape")
        declared = None if shape is None else current_shape(pt.zeros(shape))[-1]
        if isinstance(transition, _Inputs):
            inputs = transition
        else:
            length = declared if n_events is None else n_events
            timeline = _blank_timeline(length, _pop_reading(kwargs))
            blank = np.full(len(timeline.rows), -1)
            table = Transition(transition)
            table.check_stationary()
            inputs = _prepare(table, timeline, np.ones(len(blank), bool), blank, condition_on or 0)
        if declared not in (None, events := inputs.index.type.shape[1]):
            raise ModelError(
                f"Mismatched lengths: shape or dims give {declared} entries for {events} events. "
                "The variable has one entry for each event. Only a dimension with exactly the "
                "labels of the observed groups may stand in for that."
            )
        return super().dist(list(inputs), **kwargs)


def _label_groups(name: str, dims: Any, timeline: Timeline) -> Any:
    """Return the variable's dims; if they name the groups, label its log-likelihood instead.

    PyMC has one set of dims for both. ArviZ drops a dimension that does not fit the
    log-likelihood, and looks up its default name, ``<name>_dim_0``, among the coordinates.
    """
    model, groups = pm.modelcontext(None), timeline.group_labels
    names = [dims] if isinstance(dims, str) else list(dims or ())
    labels = coordinate(names[0]) if len(names) == 1 else None
    if not labels or not len(labels) == len(groups) < len(timeline.rows):
        return dims
    if find_labels(labels, groups).min() < 0:
        return dims
    name = model.name_for(name)
    model.add_coord(f"{name}_dim_0", storable_labels(groups))
    model.add_coord(f"{name}_event", range(len(timeline.rows)))
    return f"{name}_event"


def _read_observed(
    observed: Any, transition: ValuesLike, bins: ArrayLike | None, reading: Any
) -> tuple[Transition, Timeline, Ints]:
    """Return the table, the timeline, and each event's position along the table's last axis."""
    if is_tensor(observed):
        _refuse_minibatch_of_events(observed)
        if not observed.ndim or "int" not in observed.dtype or bins is not None:
            raise DataError("Observed pm.Data must be a vector of integers: use Sequences.codes.")
        codes = observed.eval(mode="FAST_COMPILE")
        timeline = _blank_timeline(codes.shape[-1], reading)
        table = Transition(transition)
        if (outside := (codes < -1) | (codes >= table.shape[-1])).any():
            raise DataError(
                f"The observed codes {join_labels(np.unique(codes[outside]))} are not among the "
                f"{table.shape[-1]} states of transition, counted from 0: use Sequences.codes."
            )
    else:
        batch = isinstance(observed, np.ndarray) and observed.ndim == 2 and observed.shape[1] > 1
        if batch:
            events = Sequences(observed.ravel(), bins=bins)
            timeline = _blank_timeline(observed.shape[1], reading)
        else:
            events = as_sequences(observed, {"bins": bins, **reading})
            timeline = events._timeline
        reorder = isinstance(observed, Sequences)
        table = Transition(transition, events.states, reorder)
        codes = np.r_[table.codes, -1][events.codes].reshape(observed.shape if batch else -1)
    if codes.ndim > 1 and (codes < 0).any():
        raise DataError("A batch cannot have missing events. Pass list(array), a group each.")
    return table, timeline, codes


def _blank_timeline(n_events: int | None, reading: Any) -> Timeline:
    """Arrange events that have no values yet. Without a number, count the rows of their labels."""
    if n_events is None and "data" in reading:
        n_events = len(read_table(reading["data"]))
    elif n_events is None and reading:
        what, vector = next(iter(reading.items()))
        n_events = len(as_series(vector, f"{what}, when there is no data="))
    elif n_events is None:
        raise ModelError("Give the events as observed=, or their number as n_events= or groups=.")
    n_events = check_count("n_events", n_events, 1, Limit.EVENTS)
    return Sequences(np.zeros(n_events, dtype=np.int8), **reading)._timeline


def _pop_reading(kwargs: dict[str, Any]) -> dict[str, Any]:
    """Take out of ``kwargs`` the arguments that arrange the events, and return those given."""
    found = {name: kwargs.pop(name, None) for name in ("groups", "tracks", "times", "data")}
    return {name: value for name, value in found.items() if value is not None}


def _prepare(
    table: Transition, timeline: Timeline, present: Flags, given: Array, skip: int
) -> _Inputs:
    """Index the events, taking the first ``skip`` of each run as given.

    ``present`` and the last axis of the codes ``given`` follow the rows of the data.
    """
    skip, order = check_count("condition_on", skip, 0, Limit.ROWS), table.order
    if len(table.shape) > 3:
        raise ModelError(
            f"transition has shape {table.shape}, not (pasts, states) or (groups, pasts, states). "
            "Reshape it so that all the earlier events share one axis."
        )
    table_of = np.zeros_like(timeline.group)
    if len(table.shape) == 3 and table.shape[0] > 1:
        if not timeline.group_labels:
            raise ModelError(
                f"transition holds {table.shape[0]} tables, so it needs groups=. For a "
                "second-order chain, give it the shape (states ** 2, states); for "
                "pm.Mixture, pass a list with one distribution for each table."
            )
        table_of = table.positions(0, timeline.group_labels, "groups")[timeline.group]
    present = present[timeline.rows]
    position = positions_in_runs(timeline.links(present))
    role = np.where(present, np.where(position < skip, GIVEN, SCORED), MISSING)
    if not (role == SCORED).any():
        raise DataError(
            f"No event is left to score: every track, between missing values, has at most the "
            f"{skip} that condition_on takes as given. Lower it, or check groups and tracks."
        )
    if skip < order:
        table.check_stationary()
    index = EventIndex(timeline.rows, np.minimum(position, order), timeline.group, table_of, role)
    return _Inputs(
        table.tables, pt.constant(np.array(index, dtype=np.int32)), pt.as_tensor_variable(given)
    )


def _of_length(codes: Tensor, length: int) -> Tensor:
    """Return codes that are known to have this many events, or that fail when they do not."""
    if codes.type.shape[-1] is None:
        codes = _same_events(codes, pt.eq(codes.shape[-1], length))
    elif codes.type.shape[-1] != length:
        raise DataError(f"Mismatched lengths: {codes.type.shape[-1]} codes for {length} events.")
    return pt.specify_shape(codes, (*codes.type.shape[:-1], length))


def _refuse_minibatch_of_events(codes: Tensor) -> None:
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
    _refuse_minibatch_of_events(value)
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
    events, chains = EventIndex(*index.data.astype(np.int64)), Chains(tables)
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
    *pairs, counts = cross_tabulate(group, cell)
    inputs = [_checked_log(flat[used], tables), *map(pt.constant, [*pairs, counts.astype(float)])]
    logs, owner, cell, count = inner = [each.type() for each in inputs]
    sums = pt.zeros(groups, dtype="float64")[owner].inc(count * logs[cell])
    found = _GroupSums(inner, [sums])(*inputs)
    if impossible.any():
        found = pt.where(np.bincount(events.group, impossible) > 0, -np.inf, found)
    return found


def _checked_log(probabilities: Tensor, tables: Tensor) -> Tensor:
    """Return the log of entries of the tables, or -inf in a model if the tables are not valid."""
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
    """Add the groups' counts before they meet a shared table, when only the total is needed.

    A gradient then costs the same for any number of animals.
    """
    source = node.inputs[0].owner
    if source is None or not isinstance(source.op, _GroupSums) or node.outputs[0].ndim:
        return None
    logs, _, cell, count = source.inputs
    return [(np.bincount(cell.data, count.data) * logs).sum().astype(node.outputs[0].dtype)]


def _missing(index: Tensor) -> Array:
    """Return which rows of the data have no value."""
    events = EventIndex(*index.data)
    return np.bincount(events.row, events.role == MISSING) > 0


@_support_point.register(MarkovSequenceRV)
def _starting_codes(op: MarkovSequenceRV, variable: Tensor, *inputs: Tensor) -> Tensor:
    """Return the given events where there are any, and otherwise the first state."""
    index, given = inputs[-2:]
    return pt.broadcast_to(pt.where(_missing(index), -1, pt.maximum(given, 0)), variable.shape)
