"""A PyMC distribution over ragged, grouped sequences."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import DataError, ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels, storable_labels
from pm_gaussdep._shared.model.values import current_shape
from pm_gaussdep._shared.options import check_count, check_limit
from pm_gaussdep._shared.ordering import find_labels
from pm_gaussdep._shared.tables.frames import as_frame, as_series
from pm_gaussdep._shared.tables.groups import Table
from pm_gaussdep._shared.types import (
    Array,
    ColumnLike,
    Flags,
    GroupsLike,
    Ints,
    TableLike,
    Tensor,
    ValuesLike,
)
from pm_gaussdep.sequences.core.layout import Layout, positions_in_runs
from pm_gaussdep.sequences.events import EventsLike, Sequences, as_events
from pm_gaussdep.sequences.inputs.layout import MAX_EVENTS, read_layout
from pm_gaussdep.sequences.model.ops import (
    GIVEN,
    MISSING,
    SCORED,
    EventIndex,
    MarkovSequenceRV,
    refuse_minibatch_of_events,
)
from pm_gaussdep.sequences.model.transition import Transition

#: With fewer events than this for each group, skipping the first one biases memory upward.
_SHORT_GROUP = 10


class _Inputs(NamedTuple):
    tables: Tensor
    index: Tensor
    given: Tensor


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
        vector has no memory. Groups, pasts and states are matched by label if it has labels, or
        is computed from variables that do. A past of several events is labelled as ``"LR"`` or
        ``"L, R"``. The dimensions ``group``, ``state`` and ``next_state`` may come in any order.
        Without labels, the order is the one that :class:`Sequences` gives.
    observed : array-like, label, Sequences or pm.Data, optional
        The events; a 2-D array is a batch, with a sequence in each row. ``pm.Data`` must hold
        integer codes, and keep its length and missing values.
    groups, tracks, times, bins, data : optional
        As for :class:`Sequences`. The chain starts afresh at each track and missing value.
    condition_on : int, optional
        How many events at each start are taken as given: they are not scored, and predictive draws
        repeat them. The default is 1 for observed data, whatever the order, so that models of
        different orders score the same events; without data it is 0. Scored events with too short a
        past follow the stationary distribution. Use 0 when animals have their own tables and under
        about 10 events each. To compare orders without assuming stationarity, give every model the
        highest order compared.
    n_events : int, optional
        The length, if there are no data, groups, tracks or dims to give it.
    **kwargs
        Passed to ``pm.Distribution``. If ``dims`` names the dimension of the groups, its labels
        go on the log-likelihood, and the events get the dimension ``<name>_event``.

    Notes
    -----
    If each animal has its own parameters, expect high Pareto k values from ``az.loo``.

    An axis of ``transition`` that has no labels follows ``Sequences.coords``. But if the rows list
    the states in another order, unlabelled columns are in doubt, and are refused.

    For kinds of animal, give ``pm.Mixture`` a batch and a list of ``MarkovSequence.dist(table,
    n_events=n)``. Components with ``groups`` are scored group by group, but PyMC draws one
    component for all the groups. ``pm.Minibatch`` may pick whole rows of a batch, never single
    events.

    Predictive draws keep the data's tracks, missing values and given events. Turn their codes into
    states with ``Sequences.decode`` before you analyse them.

    The density, its gradient and the draws run under Numba and JAX. Where a stationary distribution
    is needed, the limit is 1,024 pasts.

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
        groups: GroupsLike = None,
        tracks: GroupsLike = None,
        times: ColumnLike = None,
        bins: ArrayLike | None = None,
        data: TableLike | None = None,
        condition_on: int | None = None,
        n_events: int | None = None,
        **kwargs: Any,
    ) -> Tensor:
        """Add the variable to the current model."""
        columns = {"groups": groups, "tracks": tracks, "times": times, "data": data}
        if observed is None:
            if bins is not None:
                raise ModelError("bins applies to observed values, and there are none.")
            kwargs |= columns | {"condition_on": condition_on, "n_events": n_events}
            return super().__new__(cls, name, transition, **kwargs)
        table, layout, codes = _read_observed(observed, transition, bins, columns)
        if n_events not in (None, length := len(layout.rows)):
            raise DataError(f"Mismatched lengths: n_events is {n_events} for {length} events.")
        given = (
            pt.as_tensor(observed, allow_xtensor_conversion=True) if is_tensor(observed) else codes
        )
        skip = 1 if condition_on is None else condition_on
        inputs = _prepare(table, layout, codes.reshape(-1, length)[0] >= 0, given, skip)
        if condition_on is None:
            _warn_if_short(table, layout)
        kwargs["dims"] = _label_groups(name, kwargs.get("dims"), layout)
        return super().__new__(cls, name, inputs, observed=given, **kwargs)

    @classmethod
    def dist(
        cls,
        transition: ValuesLike | _Inputs,
        *,
        groups: GroupsLike = None,
        tracks: GroupsLike = None,
        times: ColumnLike = None,
        data: TableLike | None = None,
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
            layout = _blank_layout(length, data, groups=groups, tracks=tracks, times=times)
            present, given = np.ones(len(layout.rows), dtype=bool), np.full(len(layout.rows), -1)
            table = Transition(transition, layout.group_labels)
            table.check_stationary()
            inputs = _prepare(table, layout, present, given, condition_on or 0)
        if declared not in (None, events := inputs.index.type.shape[1]):
            raise ModelError(
                f"Mismatched lengths: shape or dims give {declared} entries for {events} events. "
                "The variable has one entry for each event. Only a dimension with exactly the "
                "labels of the observed groups may stand in for that."
            )
        return super().dist(list(inputs), **kwargs)


def _label_groups(name: str, dims: Any, layout: Layout) -> Any:
    """Return the variable's dims; if they name the groups, label its log-likelihood instead.

    PyMC has one set of dims for both. ArviZ drops a dimension that does not fit the
    log-likelihood, and looks up its default name, ``<name>_dim_0``, among the coordinates.
    """
    model, groups = pm.modelcontext(None), layout.group_labels
    names = [dims] if isinstance(dims, str) else list(dims or ())
    labels = model.coords.get(names[0]) if len(names) == 1 else None
    if not labels or not len(labels) == len(groups) < len(layout.rows):
        return dims
    if find_labels(labels, groups).min() < 0:
        return dims
    name = model.name_for(name)
    model.add_coord(f"{name}_dim_0", storable_labels(groups))
    model.add_coord(f"{name}_event", range(len(layout.rows)))
    return f"{name}_event"


def _read_observed(
    observed: Any, transition: ValuesLike, bins: ArrayLike | None, columns: dict[str, Any]
) -> tuple[Transition, Layout, Ints]:
    """Return the table, the layout, and each event's position along the table's last axis."""
    if is_tensor(observed):
        observed = pt.as_tensor(observed, allow_xtensor_conversion=True)
        refuse_minibatch_of_events(observed)
        if not observed.ndim or "int" not in observed.dtype or bins is not None:
            raise DataError("Observed pm.Data must be a vector of integers: use Sequences.codes.")
        codes = observed.eval(mode="FAST_COMPILE")
        layout = _blank_layout(codes.shape[-1], **columns)
        table = Transition(transition, layout.group_labels)
        if (outside := (codes < -1) | (codes >= table.shape[-1])).any():
            raise DataError(
                f"The observed codes {join_labels(np.unique(codes[outside]))} are not among the "
                f"{table.shape[-1]} states of transition, counted from 0: use Sequences.codes."
            )
    else:
        batch = isinstance(observed, np.ndarray) and observed.ndim == 2 and observed.shape[1] > 1
        if batch:
            events = as_events(observed.ravel(), bins=bins)
            layout = _blank_layout(observed.shape[1], **columns)
        else:
            events = as_events(observed, bins=bins, **columns)
            layout = events.layout
        reorder = isinstance(observed, Sequences)
        table = Transition(transition, layout.group_labels, events.states, reorder)
        codes = np.r_[table.codes, -1][events.codes].reshape(observed.shape if batch else -1)
    if codes.ndim > 1 and (codes < 0).any():
        raise DataError("A batch cannot have missing events. Pass list(array), a group each.")
    return table, layout, codes


def _blank_layout(n_events: int | None, data: TableLike | None, **columns: GroupsLike) -> Layout:
    """Return the layout of events that have no values yet, from their groups, tracks and times."""
    vectors = [column for column in columns.values() if column is not None]
    rows: Table
    if data is not None:
        rows = as_frame(data, used=vectors)
    elif vectors:
        rows = as_series(vectors[0], "groups, tracks and times, when there is no data=,")
    elif n_events is not None:
        check_limit("events", check_count("n_events", n_events), MAX_EVENTS, "Use fewer.")
        rows = pd.Series(np.zeros(int(n_events), dtype=np.int8))
    else:
        raise ModelError("Give the events as observed=, or their number as n_events= or groups=.")
    if n_events not in (None, len(rows)):
        raise DataError(f"Mismatched lengths: {n_events} events, and {len(rows)} rows of labels.")
    return read_layout(rows, **columns)


def _prepare(table: Transition, layout: Layout, present: Flags, given: Array, skip: int) -> _Inputs:
    skip, order = check_count("condition_on", skip, 0), table.order
    if len(table.shape) > 3:
        raise ModelError(
            f"transition has shape {table.shape}, not (pasts, states) or (groups, pasts, states). "
            "Reshape it so that all the earlier events share one axis."
        )
    table_of = np.zeros_like(layout.group)
    if len(table.shape) == 3 and table.shape[0] > 1:
        if not layout.group_labels:
            raise ModelError(
                f"transition holds {table.shape[0]} tables, so it needs groups=. For a "
                "second-order chain, give it the shape (states ** 2, states); for "
                "pm.Mixture, pass a list with one distribution for each table."
            )
        table_of = table.positions(0, layout.group_labels, "groups")[layout.group]
    present = present[layout.rows]
    position = positions_in_runs(layout.links(present))
    role = np.where(present, np.where(position < skip, GIVEN, SCORED), MISSING)
    if not (role == SCORED).any():
        raise DataError(
            f"No event is left to score: every track, between missing values, has at most the "
            f"{skip} that condition_on takes as given. Lower it, or check groups and tracks."
        )
    if skip < order:
        table.check_stationary()
    index = EventIndex(layout.rows, np.minimum(position, order), layout.group, table_of, role)
    return _Inputs(
        table.tables, pt.constant(np.array(index, dtype=np.int32)), pt.as_tensor_variable(given)
    )


def _warn_if_short(table: Transition, layout: Layout) -> None:
    own_tables = len(table.shape) == 3 and table.shape[0] > 1 and table.shape[1] > 1
    each = len(layout.rows) / max(len(layout.group_labels), 1)
    if own_tables and table.numbers is None and each < _SHORT_GROUP:
        warn(
            f"Each group has its own table and only about {each:.0f} events. A track's first "
            "event says something about its animal, and leaving it unscored makes differences "
            "between animals look like memory. Pass condition_on=0 to score it, or "
            "condition_on=1 if the tracks do not start in the stationary distribution.",
            ReliabilityWarning,
        )
