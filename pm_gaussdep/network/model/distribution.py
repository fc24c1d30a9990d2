"""The PyMC distribution of rows of data from a network."""

from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import maybe_resize, rv_size_is_none
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.utils import normalize_size_param

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import join_labels, storable_labels
from pm_gaussdep._shared.model.ops import KernelOp
from pm_gaussdep._shared.tables.frames import check_same_index
from pm_gaussdep._shared.types import Array, GroupsLike, TableLike, Tensor, ValuesLike
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.core.simulation import propagate
from pm_gaussdep.network.graph import graph_of
from pm_gaussdep.network.inputs.do import Do, DoLike, node_frame
from pm_gaussdep.network.inputs.parameters import read_tensor
from pm_gaussdep.network.model.likelihood import RVInputs, check_rows, log_density
from pm_gaussdep.network.model.observed import do_tensors, read_observed, with_values
from pm_gaussdep.network.model.offsets import group_vector, read_offset
from pm_gaussdep.network.sem import SEM, parameters_of, refuse_general

_check_levels = CheckAndRaise(
    ModelError, "To draw, do must give the values that are set: use gd.Do(mask, values)."
)
_check_resized = CheckAndRaise(
    DataError, "The data, do, groups and row coordinates must be pm.Data and be resized together."
)


def _propagate(noise: Array, given: RVInputs) -> Array:
    """Return the rows that standard normal ``noise``, of the full shape, leads to."""
    size = given.sigma.type.shape[-1]
    own = given.intercepts + given.offset[given.groups] + given.sigma * noise
    inputs = pt.where(given.mask, given.levels, own).reshape((-1, size))
    free = pt.broadcast_to(~given.mask, noise.shape).reshape((-1, size))
    weights, edges = given.weights[None], given.weights.shape[-1]
    if given.weights.ndim > 1:
        weights = pt.broadcast_to(given.weights, (*tuple(noise.shape)[:-1], edges))
        weights = weights.reshape((inputs.shape[0], edges))
    rows = KernelOp(propagate, size)(inputs, free, weights, given.edges).reshape(noise.shape)
    return pt.specify_shape(rows, noise.type.shape)


class GaussianNetworkRV(pm.SymbolicRandomVariable):
    """The random variable behind `GaussianNetwork`; its inputs are `likelihood.RVInputs`."""

    name = "gaussian_network"
    extended_signature = "[rng],[size],(p),(e),(p),(g,p),(),(p),(p),(k,e)->[rng],(p)"
    _print_name = ("GaussianNetwork", "\\operatorname{GaussianNetwork}")

    @classmethod
    def rv_op(cls, *inputs: Array, size: Array = None, rng: Array = None) -> Array:
        """Build the variable."""
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        given = RVInputs(*(tensor.type() for tensor in tensors))
        nodes = given.sigma.type.shape[-1]
        if rv_size_is_none(size):
            batch = [given.intercepts, given.sigma, given.mask, given.groups[..., None]]
            centre, shape = pt.zeros_like(sum(batch) + given.weights.sum(-1, keepdims=True)), None
        else:
            centre, shape = 0.0, (*tuple(size), nodes)
        next_rng, noise = pt.random.normal(centre, 1.0, size=shape, rng=rng, return_next_rng=True)
        levels = _check_levels(given.levels, ~(given.mask & pt.isnan(given.levels)).any())
        for by_row in (given.mask[..., 0], given.groups):
            if by_row.ndim and not by_row.type.broadcastable[0]:
                noise = _check_resized(noise, pt.eq(noise.shape[-2], by_row.shape[0]))
        rows = _propagate(noise, given._replace(levels=levels))
        return cls(inputs=[rng, size, *given], outputs=[next_rng, rows])(rng, size, *tensors)


@_logprob.register(GaussianNetworkRV)
def _log_density(
    op: GaussianNetworkRV,
    values: Sequence[Tensor],
    rng: Array,
    size: Array,
    *inputs: Array,
    **_: object,
) -> Array:
    [value] = values
    rows = log_density(value, RVInputs(*inputs))
    # Resizing to the shape that the rows already have would hide their sum from the shortcut.
    return (
        rows
        if rv_size_is_none(size) or rows.ndim >= size.type.shape[0]
        else maybe_resize(rows, size)
    )


class _HoldSetCells(Transform):
    """Lets an unobserved network be sampled: set cells keep their values.

    The sampler's coordinates for those cells drive nothing, and get a standard normal density.
    """

    name = "free"
    ndim_supp = 1

    def forward(self, value: Array, *inputs: Array) -> Array:
        return pt.where(RVInputs(*inputs[2:]).mask, 0.0, value)

    def backward(self, value: Array, *inputs: Array) -> Array:
        given = RVInputs(*inputs[2:])
        return pt.where(given.mask, given.levels, value)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        return (RVInputs(*inputs[2:]).mask * pm.logp(pm.Normal.dist(), value)).sum(axis=-1)


class GaussianNetwork(pm.Continuous):
    """Rows of data from a Gaussian Bayesian network, each under its own intervention.

    Parameters
    ----------
    name : str
    sem : SEM
        The network and its parameters, usually with priors as the parameters.
    do : optional
        The interventions. A boolean table, true where a cell was set, as from `interventions`
        (the value is read from the data); one ``{node: value}`` for each row, or for all rows;
        or a `Do`, which is the form for drawing with no observed data.
    groups : label, list of labels, vector or pm.Data, optional
        Each row's group, which picks its row of ``offset``. Several columns give tuples. Groups
        match by label if the offset has coordinates, or is computed from variables that do;
        otherwise whole numbers are positions, and other labels go in sorted order.
    offset : tensor or table, optional
        Added to the intercepts: shape ``(group, node)`` with ``groups``, else ``(row, node)``.
        It gives batch effects, covariates and soft interventions.
    observed : table or pm.Data, optional
        Columns match nodes by label, and other columns are ignored. NaN is a missing cell, which is
        marginalised exactly. Arrays and ``pm.Data`` are in node order; see `Network.align`.
    **kwargs
        ``dims``, ``shape`` and the other arguments of any PyMC distribution.

    Notes
    -----
    There is one log-density for each row. With constant data, sampling costs the same for any
    number of complete rows; with ``pm.Data``, call ``freeze_dims_and_data`` to get that back.

    Examples
    --------
    >>> import pymc as pm
    >>> import pm_gaussdep as gd
    >>> net = gd.Network([("a", "b")])
    >>> data, do = gd.SEM(net, 0, 2, 1).simulate([({}, 20), ({"a": 0.0}, 20)], random_seed=1)
    >>> with pm.Model(coords=net.coords) as model:
    ...     sem = gd.SEM(net, 0.0, pm.Normal("w", dims="edge"), pm.HalfNormal("sigma", dims="node"))
    ...     x = gd.GaussianNetwork("x", sem, do=do, observed=data)
    >>> x.type.shape
    (40, 2)
    """

    rv_type = GaussianNetworkRV
    rv_op = GaussianNetworkRV.rv_op

    def __new__(
        cls,
        name: str,
        sem: SEM,
        do: DoLike = None,
        groups: GroupsLike | Tensor = None,
        offset: ValuesLike | None = None,
        *,
        observed: TableLike | Tensor | None = None,
        **kwargs: Any,
    ) -> Tensor:
        """Add the variable to the current model."""
        graph, model = graph_of(_check_sem(sem).net), pm.modelcontext(None)
        if observed is None:
            kwargs.setdefault("default_transform", _HoldSetCells())
        elif parameters_of(sem).is_batch:
            raise ModelError(
                "The SEM's parameters have leading dimensions, which are batches of models and "
                "never rows of data. For intercepts that differ by row or group, use offset=."
            )
        elif is_tensor(observed):
            shape = read_tensor("observed", observed, graph.nodes)[1]
            if len(shape) != 2 or shape[1] not in (None, len(graph.nodes)):
                raise DataError(
                    f"observed has shape {shape} and needs one column for each "
                    f"of the {len(graph.nodes)} nodes. Give pm.Data the values from net.align."
                )
            do = with_values(graph, do, observed)
        else:
            frame = node_frame(graph.nodes, observed)
            if groups is not None and not is_tensor(groups):
                by_position = frame is not observed and isinstance(groups, pd.Series)
                groups = group_vector(frame, pd.Series(groups).array if by_position else groups)
            elif groups is None and isinstance(offset, pd.DataFrame) and frame is observed:
                check_same_index(frame, offset, "offset")
            observed, do = read_observed(graph, observed, do, frame)

        if (dims := kwargs.get("dims")) is not None and not isinstance(dims, str):
            _check_node_dim(graph, model.coords.get(dims[-1]))
        if observed is not None:
            if all(kwargs.get(option) is None for option in ("dims", "shape", "size")):
                # A resizable do sets the rows, so that predictions need no new data.
                mask: Array = do.mask if isinstance(do, Do) else do
                leader: Array = mask if is_tensor(mask) and mask.ndim == 2 else observed
                if rows := leader.type.shape[0]:
                    kwargs["dims"] = _default_dims(model, name, graph, rows)
                kwargs["shape"] = (rows or leader.shape[0], len(graph.nodes))
            kwargs["_observed"] = observed
        return super().__new__(cls, name, sem, do, groups, offset, observed=observed, **kwargs)

    @classmethod
    def dist(
        cls,
        sem: SEM,
        do: DoLike = None,
        groups: GroupsLike | Tensor = None,
        offset: ValuesLike | None = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return the distribution outside a model, for ``pm.draw`` and ``pm.logp``.

        Its shape is the SEM's batch shape, then the rows of ``do`` or ``offset``, then the nodes.
        """
        graph = graph_of(_check_sem(sem).net)
        mask, levels = do_tensors(graph, do)
        offset, groups = read_offset(graph, offset, groups)
        check_rows(kwargs.pop("_observed", None), mask, groups)
        vectors = [pt.as_tensor_variable(v) for v in parameters_of(sem)]
        if mask.ndim > 1 or groups.ndim:
            vectors = [v[..., None, :] if v.ndim > 1 else v for v in vectors]
        return super().dist([*vectors, offset, groups, mask, levels, graph.edge_table], **kwargs)

    def support_point(rv: Array, size: Array, *inputs: Array) -> Array:
        """Return the mean."""
        return _propagate(pt.zeros(rv.shape), RVInputs(*inputs))


def _check_sem(sem: object) -> SEM:
    if not isinstance(sem, SEM):
        raise ModelError(
            f"Expected a gd.SEM(net, intercepts, weights, sigma), not {type(sem).__name__}."
        )
    refuse_general(sem, "GaussianNetwork")
    return sem


def _check_node_dim(graph: Graph, labels: Sequence[Hashable] | None) -> None:
    if labels is not None and list(map(str, labels)) != list(map(str, graph.nodes)):
        raise ModelError(
            f"The last of dims must list the nodes in the network's order "
            f"({join_labels(graph.nodes)}), not {join_labels(labels)}. Use net.coords."
        )


def _default_dims(model: pm.Model, name: str, graph: Graph, rows: int) -> tuple[str, str] | None:
    """Label the columns of predictive draws, if the model has the network's coordinates."""
    node = graph.dim("node")
    if list(model.coords.get(node) or ()) != storable_labels(graph.nodes):
        return None
    model.add_coord(f"{model.name_for(name)}_row", length=rows)
    return f"{model.name_for(name)}_row", node
