"""The PyMC distribution of rows of data from a network."""

from collections.abc import Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_dims, maybe_resize, rv_size_is_none
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.utils import normalize_size_param

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import storable_labels
from pm_gaussdep._shared.model.ops import KernelOp
from pm_gaussdep._shared.model.values import constant_value
from pm_gaussdep._shared.types import Array, GroupsLike, TableLike, Tensor, ValuesLike
from pm_gaussdep.network.core.graph import Graph
from pm_gaussdep.network.core.simulation import propagate
from pm_gaussdep.network.graph import graph_of
from pm_gaussdep.network.inputs.do import DoLike
from pm_gaussdep.network.model.axes import node_order
from pm_gaussdep.network.model.lengths import resized_together
from pm_gaussdep.network.model.likelihood import RVInputs, log_density
from pm_gaussdep.network.model.observed import Setting, read_setting
from pm_gaussdep.network.sem import SEM, parameters_of, refuse_general

_check_levels = CheckAndRaise(
    ModelError, "To draw, do must give the values that are set: use gd.Do(mask, values)."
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
            batch = [
                given.intercepts,
                given.sigma,
                given.mask,
                given.levels,
                given.groups[..., None],
            ]
            centre, shape = pt.zeros_like(sum(batch) + given.weights.sum(-1, keepdims=True)), None
        else:
            centre, shape = 0.0, (*tuple(size), nodes)
        next_rng, noise = pt.random.normal(centre, 1.0, size=shape, rng=rng, return_next_rng=True)
        mask, levels = (
            resized_together(part, noise, given.mask, given.levels, given.groups)
            for part in (given.mask, given.levels)
        )
        levels = _check_levels(levels, ~(mask & pt.isnan(levels)).any())
        noise = resized_together(noise, noise, given.mask, given.levels, given.groups)
        rows = _propagate(noise, given._replace(mask=mask, levels=levels))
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
        dims = convert_dims(kwargs.get("dims")) or ()
        labels = model.coords.get(dims[-2]) if len(dims) > 1 else None
        if observed is None:
            kwargs.setdefault("default_transform", _HoldSetCells())
        elif parameters_of(sem).is_batch:
            raise ModelError(
                "The SEM's parameters have leading dimensions, which are batches of models and "
                "never rows of data. For intercepts that differ by row or group, use offset=."
            )
        nodes = node_order(graph, dims[-1], model) if dims else None
        setting = read_setting(graph, observed, do, groups, offset, labels)
        observed = setting.observed
        if observed is not None:
            if all(kwargs.get(option) is None for option in ("dims", "shape", "size")):
                # A resizable do sets the rows, so that predictions need no new data.
                resizable = setting.mask.ndim == 2 and constant_value(setting.mask) is None
                leader: Array = setting.mask if resizable else observed
                if rows := leader.type.shape[0]:
                    kwargs["dims"] = _default_dims(model, name, graph, rows)
                kwargs["shape"] = (rows or leader.shape[0], len(graph.nodes))
            observed = observed if nodes is None else observed[:, nodes]
        return super().__new__(cls, name, sem, setting, _nodes=nodes, observed=observed, **kwargs)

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
        read = do if isinstance(do, Setting) else read_setting(graph, None, do, groups, offset)
        vectors = [pt.as_tensor_variable(v) for v in parameters_of(sem)]
        if read.mask.ndim > 1 or read.levels.ndim > 1 or read.groups.ndim:
            vectors = [v[..., None, :] if v.ndim > 1 else v for v in vectors]
        given = RVInputs(*vectors, *read[1:], graph.edge_table)
        if (nodes := kwargs.pop("_nodes", None)) is not None:
            given = given.reorder(nodes)
        return super().dist(list(given), **kwargs)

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


def _default_dims(model: pm.Model, name: str, graph: Graph, rows: int) -> tuple[str, str] | None:
    """Label the columns of predictive draws, if the model has the network's coordinates."""
    node = graph.dim("node")
    if list(model.coords.get(node) or ()) != storable_labels(graph.nodes):
        return None
    model.add_coord(f"{model.name_for(name)}_row", length=rows)
    return f"{model.name_for(name)}_row", node
