"""The PyMC distribution of rows of data from a network."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_dims, maybe_resize, rv_size_is_none
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import equal_computations
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.utils import normalize_size_param

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import storable_labels
from pm_gaussdep._shared.limits import check_kind
from pm_gaussdep._shared.model.ops import KernelOp
from pm_gaussdep._shared.model.tensors import constant_value, coordinate, current_value
from pm_gaussdep._shared.types import Array, GroupsLike, TableLike, Tensor, ValuesLike
from pm_gaussdep.network.do import DoLike
from pm_gaussdep.network.experiment import with_past
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.model.axes import node_order
from pm_gaussdep.network.model.density import log_density
from pm_gaussdep.network.model.layout import RVInputs, as_observed, resized_together
from pm_gaussdep.network.model.observed import read_inputs
from pm_gaussdep.network.parameters import read_vector
from pm_gaussdep.network.readings import Readings
from pm_gaussdep.network.sem import SEM, parameters_of
from pm_gaussdep.network.simulation import predictive_rows

_check_levels = CheckAndRaise(
    ModelError, "To draw, do must give the values that are set: use gd.Do(mask, values)."
)


class GaussianNetworkRV(pm.SymbolicRandomVariable):
    """The random variable behind `GaussianNetwork`; its inputs are `RVInputs`."""

    name = "gaussian_network"
    extended_signature = (
        "[rng],[size],(p),(a,e),(b,p),(c,p),(d,l),(g,p),(),(p),(p),(q),(),(j,p),(k,e),(i,l),(p)"
        "->[rng],(p)"
    )
    _print_name = ("GaussianNetwork", "\\operatorname{GaussianNetwork}")

    @classmethod
    def rv_op(cls, *inputs: Array, size: Array = None, rng: Array = None) -> Array:
        """Build the variable."""
        tensors = RVInputs(*map(pt.as_tensor_variable, inputs))
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        given, graph = RVInputs(*(tensor.type() for tensor in tensors)), tensors.graph
        own, width = given.for_rows(), len(graph.variables) + given.size
        if rv_size_is_none(size):
            parts = [*own[:5], own.mask, own.levels, own.doses]
            parts += [own.groups[..., None], own.depth[..., None]]
            centre, shape = sum(pt.zeros((*tuple(p.shape)[:-1], width)) for p in parts), None
        else:
            centre, shape = 0.0, (*tuple(size), width)
        next_rng, normals = pt.random.normal(centre, 1.0, size=shape, rng=rng, return_next_rng=True)
        mask, levels = (resized_together(part, normals, own) for part in (own.mask, own.levels))
        levels = _check_levels(levels, ~(mask & pt.isnan(levels)).any())
        checked = given._replace(mask=mask, levels=levels)
        rows = _draw(resized_together(normals, normals, own), checked, graph)
        return cls(inputs=[rng, size, *given], outputs=[next_rng, rows])(rng, size, *tensors)


def _draw(normals: Array, given: RVInputs, graph: Graph) -> Array:
    """Return the rows that standard ``normals``, of the full batch shape, lead to."""
    own, size = given.for_rows(), given.size
    op = KernelOp(partial(predictive_rows, graph), (*[None] * (normals.ndim - 1), size))
    models = own.intercepts + own.offset[own.groups], given.weights, own.sigma, own.correlations
    return op(normals, *models, own.noise, *own[6:-3])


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
        if not (given := RVInputs(*inputs[2:])).is_direct:
            raise ModelError(
                "A sampler cannot move counts or censored values. Give observed=, or draw them "
                "with pm.sample_prior_predictive or pm.sample_posterior_predictive."
            )
        return (given.mask * pm.logp(pm.Normal.dist(), value)).sum(axis=-1)


class GaussianNetwork(pm.Continuous):
    """Rows of data from a linear Gaussian network, each under its own intervention.

    Parameters
    ----------
    name : str
    sem : SEM
        The network and its parameters, usually with priors as the parameters.
    do : optional
        The interventions. A boolean table, true where a cell was set, as from `interventions`
        (the value is read from the data); one ``{node: value}`` for each row, or for all rows (the
        data must hold that value, or NaN); a column that names each row's targets, as
        ``"Raf"``, ``"Raf+Mek"`` or ``"control"``; or a `Do`, which is the form for drawing with no
        observed data. Without data it also sets the inputs, which are otherwise 0. A value may be
        a tensor, as in ``{"drug": pm.Data("dose", 1.0)}``.
    groups : label, list of labels, vector or pm.Data, optional
        Each row's group. It picks the row's parameters, if any of the SEM's has a leading dimension
        of groups, and its row of ``offset``. Several columns give tuples. Groups match by label if
        the variable has ``dims`` with coordinates, which
        ``pm.Deterministic(name, offset, dims=...)`` gives to any expression. Otherwise whole
        numbers are positions, and other labels go in sorted order. Groups in ``pm.Data`` are
        always positions.
    offset : tensor or table, optional
        Added to the intercepts: shape ``(group, node)`` with ``groups``, else ``(row, node)``.
        Labelled axes may come in either order. An offset passes on to the node's children.
    tracks : label, list of labels or vector, optional
        For a network with lags, each row's unbroken [series](time.md) within its group.
        The first ``lags`` rows of each are taken as given, and predictive draws are one step ahead.
    readings : Readings, optional
        Counts and detection limits. They are integrated out, so no variable is added for a cell.
        A ``depth`` may be ``pm.Data``.
    observed : table or pm.Data, optional
        Columns match nodes and inputs by label, and other columns are ignored. NaN is a missing
        cell, which is marginalised exactly; an input, or a cell that was set, cannot be missing.
        ``pm.Data`` refuses NaN, so give such data as a table or through ``pm.observe``. Arrays,
        and ``pm.Data`` with no coordinates, are in the order of `Network.align`.
    **kwargs
        ``dims``, ``shape`` and the other arguments of any PyMC distribution. The variable has one
        column for each node, and its rows and columns follow the coordinates of ``dims``.

    Warns
    -----
    IdentifiabilityWarning
        If the design says nothing about some parameters, such as those of a node that is set in
        every row. They keep their prior.
    DataWarning
        If one row decides the fit, or a node looks set in rows that ``do`` does not mark.

    Notes
    -----
    There is one log-density for each row, so ``az.loo`` and ``az.compare`` work.

    **Offsets** have three common uses.

    - Batch effects: ``groups="day", offset=pm.Normal("b", dims=("day", "node"))``.
    - A covariate: ``offset=age[:, None] * pm.Normal("slope", dims="node")``.
    - A knock-down that shifts one node: ``groups=treated``, which is 0 or 1, with
      ``offset=np.outer([0, 1], is_target) * pm.Normal("shift")``.

    **Speed.** With constant data, sampling costs the same for any number of rows. With
    ``pm.Data``, sample ``freeze_dims_and_data(model)``, from ``pymc.model.transform.optimization``,
    to get that back. An offset for each row also costs time for each row, so prefer ``groups``, or
    make a covariate an input. Minibatches rarely help. If you use them, pass the data, the mask
    and the groups to one call of ``pm.Minibatch``; separate calls pick different rows, and are
    refused. If the parents' means are far from 0, intercepts and weights are correlated and NUTS
    is slow: subtract a constant from each column, and from the values in ``do``.

    **Loops.** Weights whose feedback runs away have zero density. They give NaN draws with one
    warning, as do weights that oscillate.
    `SEM.prior` starts the sampler where there is one. If your own prior is centred where there is
    none, pass ``initvals=`` to ``pm.sample``.

    **Measurement noise.** A ``measurement_sigma`` is added to the model under that name, for
    `SEM.from_posterior`. If it has a prior or is ``pm.Data``, keep it in the ``var_names`` of
    ``pm.sample``.

    With loops, hidden causes, links, measurement noise, readings, missing cells or weights that
    vary by group, the [limit](limits.md) on nodes is lower, and there are no second derivatives, so
    ``pm.find_hessian`` fails. Under JAX that likelihood calls back to the CPU, as do all
    predictive draws and design scores.

    Examples
    --------
    >>> import pymc as pm
    >>> import pm_gaussdep as gd
    >>> net = gd.Network([("a", "b")])
    >>> data, do = gd.SEM(net, 0, 2, 1).simulate([({}, 20), ({"a": 0.0}, 20)], random_seed=1)
    >>> with pm.Model() as model:
    ...     sem = gd.SEM.prior(net, data, do)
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
        tracks: GroupsLike = None,
        readings: Readings | None = None,
        observed: TableLike | Tensor | None = None,
        **kwargs: Any,
    ) -> Tensor:
        """Add the variable to the current model."""
        check_kind(sem, SEM, "gd.SEM(net, intercepts, weights, sigma)")
        graph, model = sem._graph, pm.modelcontext(None)
        dims = list(convert_dims(kwargs.get("dims")) or ())
        labels = coordinate(dims[-2]) if len(dims) > 1 else None
        if observed is None:
            kwargs.setdefault("default_transform", _HoldSetCells())
        elif parameters_of(sem).is_batch and groups is None:
            raise ModelError(
                "The SEM's parameters have leading dimensions, which are batches of models and "
                "never rows of data. If there is a model for each group, pass groups=. For "
                "intercepts that differ by row, use offset=."
            )
        nodes = node_order(graph, dims[-1]) if dims else None
        if observed is not None and not is_tensor(observed):
            observed, do, groups = with_past(graph, observed, do, groups, tracks)
        elif tracks is not None:
            raise ModelError("tracks needs observed= as a table. net.align lays out the past.")
        noise = _record_noise(model, graph, sem.measurement_sigma)
        observed, inputs = read_inputs(sem, noise, observed, do, groups, offset, readings, labels)
        if observed is not None:
            if all(kwargs.get(option) is None for option in ("dims", "shape", "size")):
                # A resizable do sets the rows, so that predictions need no new data.
                resizable = inputs.mask.ndim == 2 and constant_value(inputs.mask) is None
                leader: Array = inputs.mask if resizable else observed
                if rows := leader.type.shape[0]:
                    kwargs["dims"] = _default_dims(model, name, graph, rows)
                kwargs["shape"] = (rows or leader.shape[0], len(graph.nodes))
            if (cells := constant_value(observed)) is not None:
                graph.check_size(bool(np.isnan(cells).any()))
            observed = as_observed(observed if nodes is None else observed[:, nodes])
        inputs = inputs if nodes is None else inputs.reorder(nodes)
        return super().__new__(cls, name, sem, inputs, observed=observed, **kwargs)

    @classmethod
    def dist(
        cls,
        sem: SEM,
        do: DoLike = None,
        groups: GroupsLike | Tensor = None,
        offset: ValuesLike | None = None,
        *,
        readings: Readings | None = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return the distribution outside a model, for ``pm.draw`` and ``pm.logp``.

        Its shape is the SEM's batch shape, then the rows of ``do`` or ``offset``, then the nodes.
        """
        check_kind(sem, SEM, "gd.SEM(net, intercepts, weights, sigma)")
        if not isinstance(do, RVInputs):
            do = read_inputs(sem, sem.measurement_sigma, None, do, groups, offset, readings)[1]
        return super().dist(list(do), **kwargs)

    def support_point(rv: Array, size: Array, *inputs: Array) -> Array:
        """Return a reading of the mean levels."""
        given = RVInputs(*inputs)
        width = len((graph := given.graph).variables) + given.size
        return _draw(pt.zeros((*tuple(rv.shape)[:-1], width)), given, graph)


def _default_dims(model: pm.Model, name: str, graph: Graph, rows: int) -> tuple[str, str] | None:
    """Label the columns of predictive draws, if the model has the network's coordinates."""
    node = graph.dim("node")
    if coordinate(node) != storable_labels(graph.nodes):
        return None
    model.add_coord(f"{model.name_for(name)}_row", length=rows)
    return f"{model.name_for(name)}_row", node


def _record_noise(model: pm.Model, graph: Graph, noise: Array) -> Array:
    """Add the noise to the model as a Deterministic, and return the variable for the rows to use.

    A constant is also added as data, which ``pm.sample(var_names=...)`` cannot leave out. Noise
    that can change leaves a mark there, so that draws without it are not taken to have none.
    """
    name, dim = graph.dim("measurement_sigma"), graph.dim("node")
    existing = model.named_vars.get(model.name_for(name))
    if existing is not None and not _is_same(graph, existing, noise):
        raise ModelError(
            f"The model's variable {name!r} is not this SEM's measurement_sigma, though "
            "gd.SEM.from_posterior would take it to be. Rename it, or give the network a name."
        )
    if not graph.noisy:
        return noise
    noise = pt.as_tensor_variable(noise)
    labelled = coordinate(dim) == storable_labels(graph.nodes)
    dims = (*[None] * (noise.ndim - 1), dim) if labelled else None
    if not any(model.name_for(f"{name}_{end}") in model.named_vars for end in ("record", "needed")):
        if (fixed := constant_value(noise)) is None:
            pm.Data(f"{name}_needed", np.array(1))
        else:
            pm.Data(f"{name}_record", np.array(fixed), dims=dims)
    if existing is None:
        return pm.Deterministic(name, noise, dims=dims)
    return read_vector(name, existing, graph.nodes, "node")


def _is_same(graph: Graph, existing: Array, noise: Array) -> bool:
    if not is_tensor(noise):
        held = current_value(read_vector(existing.name, existing, graph.nodes, "node"))
        return held is not None and np.allclose(held, noise, atol=0)
    if existing.owner and noise in existing.owner.inputs:
        return True
    return equal_computations([read_vector(existing.name, existing, graph.nodes, "node")], [noise])
