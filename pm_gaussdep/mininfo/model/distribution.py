"""The permutation likelihood as a PyMC distribution, its fast approximation, and the prior on θ."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution, _support_point
from pymc.logprob.abstract import _logprob
from pymc.step_methods import STEP_METHODS
from pytensor.graph.basic import Variable

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import find_labels, join_labels
from pm_gaussdep._shared.model.tensors import Labelled, coordinate, current_value
from pm_gaussdep._shared.types import TableLike, Tensor, ValuesLike
from pm_gaussdep.mininfo.arrangements import EncodedTable
from pm_gaussdep.mininfo.inference import Estimator
from pm_gaussdep.mininfo.model.ops import THETA, MinInfoRV, log_likelihood, normaliser_of
from pm_gaussdep.mininfo.model.prior import term_dim
from pm_gaussdep.mininfo.model.step import ExchangeStep, remember
from pm_gaussdep.mininfo.prediction import RECORD
from pm_gaussdep.mininfo.statistics import Statistics, table_for
from pm_gaussdep.mininfo.terms import in_term_order

_NO_MINIBATCHES = (
    "gd.MinInfo cannot take a minibatch or total_size: its likelihood belongs to the whole table, "
    "and is not a sum over rows. Give it fixed data, or use gd.PseudoMinInfo for a large table."
)

# First, so that it wins the tie with PyMC's own steps for a binary or categorical variable in θ.
STEP_METHODS.insert(0, ExchangeStep)


class MinInfo(Distribution):
    """The conditional likelihood of a minimum information dependence model.

    Given the values in each column, the probability of the way they are matched into rows is

    ``f(π | θ) = exp(θ · Σ h(row) - Ψ(θ))``,

    which is ``1 / (n!)^d`` at θ = 0. No margin is modelled. A draw is a rearranged table;
    ``statistics.decode`` gives it back its labels. A table has one log-likelihood, not one for
    each row, so leave-one-out comparison does not apply: see ``gd.mininfo_evidence``.

    ``pm.sample()`` gives the variables in θ to ``gd.ExchangeStep``, which also fits missing cells.
    Any other algorithm uses a tabulated Ψ, and is refused before it starts if the table has gaps,
    or if the posterior lies where Ψ cannot be trusted.

    With normal scores or dependent rows, this likelihood would be too sure of θ. For an observed
    table it is moved and stretched, until it has the estimate and errors of ``gd.fit_mininfo``. If
    terms have scores, the model gains the constant ``<name>_normal_scores``, which says which.

    Parameters
    ----------
    name : str
        Name of the variable.
    theta : tensor_like
        One parameter for each term, in the last dimension. Labels are matched exactly: those of
        a dict or Series, or a variable's ``dims``. Any other expression is read in the order of
        ``statistics.terms``.
    statistics : Statistics
        The terms.
    observed : table, optional
        Any table with the columns of ``statistics``. As ``pm.Data``, it must hold
        ``statistics.encode(data)`` for a rearrangement of the statistics' own table. After
        ``pm.set_data``, any table of that size can be predicted.
    dims : tuple of str, optional
        The default is ``<name>_row`` and ``<name>_column``. The second lists each category with its
        levels, as ``sex["male", "female"]``, so that stored draws keep their meaning.

    Notes
    -----
    ``pm.set_data`` works on a prior's parameters. To fit another table, build the model again with
    ``observed=other``; the same ``statistics`` will do. Minibatches are refused.

    Ψ is tabulated when first needed, which takes seconds, for nutpie, NumPyro, ``pm.NUTS``,
    ``pm.find_MAP``, ``pm.fit``, ``pm.sample_smc`` and ``pm.logp``. It is accurate within several
    standard errors of the data's own estimate, and on the way from there to 0. Straying outside
    that region during warm-up is harmless, but ``pm.logp`` at a constant θ outside it is refused.
    So is any of these algorithms past the [limits](limits.md) on a tabulation.

    The marginal likelihood from ``pm.sample_smc`` includes -d log n!, so give the statistics of
    every model that you compare the same ``columns``.

    Examples
    --------
    >>> import pymc as pm
    >>> import pm_gaussdep as gd
    >>> data = {"x": [0.2, 0.5, 0.9, 0.4], "y": [3, 0, 1, 2]}
    >>> statistics = gd.Statistics(data, [("x", "y")])
    >>> with pm.Model(coords=statistics.coords) as model:
    ...     theta = statistics.prior("theta")
    ...     table = gd.MinInfo("table", theta, statistics, observed=data)
    >>> logp = model.compile_logp(table, mode="FAST_COMPILE")
    >>> print(logp({"theta": [0.0]}).round(3))  # -2 log 4!
    -6.356
    """

    rv_type = MinInfoRV
    rv_op = MinInfoRV.rv_op

    def __new__(
        cls,
        name: str,
        theta: ValuesLike,
        statistics: Statistics,
        *,
        observed: TableLike | Tensor | None = None,
        dims: str | Sequence[str | None] | None = None,
        **kwargs: Any,
    ) -> Tensor:
        """Add the variable to the current model."""
        model = pm.modelcontext(None)
        if kwargs.get("total_size") is not None:
            raise ModelError(_NO_MINIBATCHES)
        names = (dims,) if isinstance(dims, str) else tuple(dims or ())
        table = table_for(statistics, None if isinstance(observed, Variable) else observed)
        if isinstance(observed, Variable):
            observed = kwargs["margins"] = _read_observed(observed, table)
        elif observed is not None:
            observed = pt.constant(table.given.copy(), name, dtype="float64")
        if names:
            _check_columns("dims", coordinate(names[-1]), table)
        theta = _read_theta(theta, statistics, names[:-2], single=observed is not None)
        if dims is None and theta.ndim == 1 and not {"size", "shape"} & set(kwargs):
            dims = tuple(f"{model.name_for(name)}_{axis}" for axis in ("row", "column"))
            model.add_coord(dims[0], range(table.n_rows))
            model.add_coord(dims[1], statistics._encoding.coordinate)
        _record_scores(name, statistics)
        kwargs.update(observed=observed, dims=dims, in_model=True)
        return super().__new__(cls, name, theta, table, **kwargs)

    @classmethod
    def dist(
        cls, theta: ValuesLike, statistics: Statistics | EncodedTable, **kwargs: Any
    ) -> Tensor:
        """Return the distribution over rearrangements of the statistics' own table."""
        if not isinstance(statistics, EncodedTable):
            table = table_for(statistics)
            theta, statistics = _read_theta(theta, statistics), table
        remember(pm.Model.get_context(error_if_none=False))
        margins = kwargs.pop("margins", statistics.given)
        return super().dist([theta, margins], normaliser=normaliser_of(statistics), **kwargs)


@_logprob.register(MinInfoRV)
def _mininfo_logp(op: MinInfoRV, values: Sequence[Tensor], *inputs: Tensor, **_: object) -> Tensor:
    return log_likelihood(op, values[0], inputs[THETA])


@_support_point.register(MinInfoRV)
def _mininfo_support_point(op: MinInfoRV, rv: Tensor, *inputs: Tensor) -> Tensor:
    return pt.broadcast_to(op.normaliser.table.values, rv.shape)


def PseudoMinInfo(
    name: str,
    theta: ValuesLike,
    statistics: Statistics,
    *,
    observed: TableLike | None = None,
    partners: int | None = None,
    progressbar: bool = True,
) -> Tensor:
    """Add a fast approximation to ``gd.MinInfo``, based on the pseudo-likelihood.

    The pseudo-likelihood counts each row about n times, so a posterior made from it directly is
    far too narrow. Instead, its estimate is taken as normal about θ, with the sandwich
    covariance. That suits large tables, and priors that do not contradict the data. It runs under
    any sampler, JAX included, and refuses a table with gaps. Results carry the label:
    ``constant_data`` holds the covariance as ``<name>_pseudo_likelihood_approximation``.

    Parameters
    ----------
    name : str
        Name of the variable, whose observed value is the estimate.
    theta : tensor_like
        One parameter for each term.
    statistics : Statistics
        The terms.
    observed : table, optional
        The default is the table that the statistics were built from.
    partners : int, optional
        Compare each row with about this many others, and not with all.
    progressbar : bool
        Show progress while the estimate is found.

    Returns
    -------
    TensorVariable
        An observed variable. Its draws are estimates, not tables.

    Examples
    --------
    >>> import pymc as pm
    >>> import pm_gaussdep as gd
    >>> data = {"x": [0.2, 0.5, 0.9, 0.4, 0.7], "y": [3, 0, 1, 2, 2]}
    >>> statistics = gd.Statistics(data, [("x", "y")])
    >>> with pm.Model(coords=statistics.coords) as model:
    ...     theta = statistics.prior("theta")
    ...     estimate = gd.PseudoMinInfo("table", theta, statistics, progressbar=False)
    >>> [variable.name for variable in model.data_vars]
    ['table_pseudo_likelihood_approximation']
    """
    model = pm.modelcontext(None)
    table = table_for(statistics, observed)
    theta = _read_theta(theta, statistics, single=True)
    estimator = Estimator(table, "ple", partners=partners, progressbar=progressbar)
    errors, dim = estimator.estimate(table), term_dim(name, statistics.scale.index)
    model.add_coord(f"{dim}_aux", statistics.terms)
    pm.Data(f"{name}_pseudo_likelihood_approximation", errors.cov, dims=(dim, f"{dim}_aux"))
    _record_scores(name, statistics)
    root = np.linalg.cholesky(errors.cov)
    return pm.MvNormal(name, theta, chol=root, observed=errors.theta, dims=dim)


def _record_scores(name: str, statistics: Statistics) -> None:
    """Let draws tell how many normal scores each term multiplied, if any term did."""
    if any(counts := [len(term.scored) for term in table_for(statistics).terms]):
        pm.Data(name + RECORD, counts, dims=term_dim(name, statistics.scale.index))


def _read_theta(
    values: ValuesLike,
    statistics: Statistics,
    batch: Sequence[str | None] = (),
    single: bool = False,
) -> Tensor:
    """Return θ with the terms on its last axis, after the model's dimensions ``batch``.

    For a ``single`` table, it must be a vector.
    """
    [(dim, terms)] = statistics.coords.items()
    if not terms:
        raise ModelError("These statistics have no term, so there is no θ to sample.")
    if keyed := isinstance(values, Mapping):
        values = in_term_order(values, terms, "theta")
    if isinstance(values, list | tuple) and any(map(is_tensor, values)):
        values = pt.stack([pt.as_tensor(own, allow_xtensor_conversion=True) for own in values])
    theta = Labelled.read("theta", values)
    if keyed:  # the keys have settled the order, of the first axis
        theta = replace(theta, inherited=[]).with_last(0)
    elif not theta.shape:
        theta = Labelled("theta", theta.tensor[None], (1,), (None,), (None,), [])
    elif (axis := theta.find_axis(terms, [dim])) is not None:
        theta = theta.with_last(axis)
    if single and len(theta.shape) > 1:
        raise ModelError(
            f"theta has {len(theta.shape)} dimensions, and one observed table takes a vector. "
            "For several tables, give each its own variable and its own row of theta."
        )
    if theta.shape[-1] not in (None, len(terms)):  # a bare input is checked when it gets a value
        raise ModelError(
            f"theta has {theta.shape[-1]} entries, and there are {len(terms)} terms: "
            f"{join_labels(terms)}. Give its prior dims={dim!r}, in a model with "
            "coords=statistics.coords."
        )
    for axis, labels in enumerate([terms, *map(coordinate, batch[::-1])][: len(theta.shape)], 1):
        if labels and theta.shape[-axis] in (None, len(labels)):
            theta = theta.in_order(-axis, labels)
    shape = (*[None] * (len(theta.shape) - 1), len(terms))
    return pt.specify_shape(theta.tensor.astype("float64"), shape)


def _read_observed(observed: Tensor, table: EncodedTable) -> Tensor:
    """Return an encoded table, which must be a rearrangement of ``table``."""
    data = Labelled.read("observed", observed)
    if data.by_name and (axis := data.find_axis(table.encoding.labels)) is not None:
        data = data.with_last(axis)
    if (values := current_value(data.tensor)) is None:
        raise ModelError(_NO_MINIBATCHES)
    table.check_shape(values.shape)
    _check_columns("observed", data.labels[-1], table)
    table.locate(values)
    return data.tensor


def _check_columns(what: str, labels: Sequence[Hashable] | None, table: EncodedTable) -> None:
    """Refuse labels for the columns of an encoded table, if they are in another order."""
    found = find_labels(labels or [], table.encoding.labels)
    if ((found >= 0) & (found != np.arange(len(found)))).any():
        raise ModelError(
            f"{what} labels the columns {join_labels(labels or [])}, but an encoded table has them "
            f"in the order {join_labels(table.encoding.labels)}. List them in that order."
        )
