"""Maximum likelihood, in closed form where there is one (Nuel, Rau and Jaffrézic, section 4.2)."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import chdtri, stdtrit

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.display import Displayed, Parts
from pm_gaussdep._shared.errors import ModelError, NotIdentifiedError
from pm_gaussdep._shared.labels import label_index
from pm_gaussdep._shared.limits import Limit
from pm_gaussdep._shared.results import resolve_ci_prob
from pm_gaussdep._shared.types import GroupsLike, TableLike, ValuesLike
from pm_gaussdep.network.do import DoLike
from pm_gaussdep.network.experiment import check_inputs_vary, read_for_fit
from pm_gaussdep.network.maximum import Estimates, fit_by_node, fit_numerically
from pm_gaussdep.network.network import Network, graph_of, with_levels_of
from pm_gaussdep.network.readings import Readings
from pm_gaussdep.network.sem import SEM
from pm_gaussdep.network.vetting import (
    checked_families,
    count_parameters,
    describe_open,
    open_parameters,
)


@dataclass(frozen=True, repr=False, eq=False)
class NetworkFit(Displayed):
    """The maximum likelihood estimate that `fit_network` returns.

    Attributes
    ----------
    intercepts, weights, sigma, correlations : pandas.Series
        Estimates, by node, edge or link. ``sigma`` divides by the rows, so it is slightly low.
        With groups, the intercepts are their average.
    intercepts_se, weights_se, sigma_se, correlations_se : pandas.Series
        Standard errors. A parameter that the design cannot identify has infinity.
    offset : pandas.DataFrame or None
        With groups, what each adds to the intercepts.
    loglik : float
        The maximised log-likelihood.
    sem : SEM
        The fitted model.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> fit = gd.fit_network(gd.Network([("a", "b")]), {"a": [0, 1, 2, 3], "b": [1, 2, 2, 5]})
    >>> fit.to_dataframe(ci_prob=0.9).round(2)
                  estimate    se  ci_lower  ci_upper
    intercept[a]      1.50  0.65     -0.02      3.02
    intercept[b]      0.70  0.79     -1.62      3.02
    a -> b            1.20  0.44     -0.08      2.48
    sigma[a]          1.12  0.53      0.80      3.77
    sigma[b]          0.67  0.47      0.55      4.19
    """

    intercepts: pd.Series
    weights: pd.Series
    sigma: pd.Series
    correlations: pd.Series
    intercepts_se: pd.Series
    weights_se: pd.Series
    sigma_se: pd.Series
    correlations_se: pd.Series
    loglik: float = field(kw_only=True)
    sem: SEM = field(kw_only=True)
    offset: pd.DataFrame | None = field(kw_only=True)
    _found: Estimates = field(kw_only=True)
    _readings: Readings | None = field(kw_only=True)

    def to_dataframe(self, ci_prob: float | None = None) -> pd.DataFrame:
        """Return every estimate with its standard error and a confidence interval.

        The intervals use Student's t, with the degrees of freedom of each error, and Fisher's z
        for a correlation. That of a sigma is chi-squared. ``ci_prob`` is their probability, by
        default ArviZ's.
        """
        (values, errors, freedom), size = self._found[:3], len(self.sigma)
        tails = 0.5 + np.array([[-0.5], [0.5]]) * resolve_ci_prob(ci_prob)
        reach = stdtrit(freedom, tails) * errors
        ends, first = values + reach, size + len(self.weights)
        sigmas, links = slice(first, first + size), slice(first + size, None)
        ends[:, links] = np.tanh(np.arctanh(rho := values[links]) + reach[:, links] / (1 - rho**2))
        # The degrees of freedom that would give a plain sigma this error.
        unbiased = self._found.unbiased * values[sigmas]
        effective = (unbiased / errors[sigmas]) ** 2 / 2
        usual = unbiased * np.sqrt(effective / chdtri(np.maximum(effective, 1), tails))
        # A sigma that may be 0 gets a symmetric interval for its square.
        vague = np.sqrt((unbiased**2 + 2 * unbiased * reach[:, sigmas]).clip(0))
        ends[:, sigmas] = np.where(effective > 0.99, usual, vague)
        return self._estimates().assign(ci_lower=ends[0], ci_upper=ends[1])

    def _estimates(self) -> pd.DataFrame:
        columns = {"estimate": self._found.values, "se": self._found.errors}
        return pd.DataFrame(columns, index=graph_of(self.sem.net).estimate_labels)

    def _parts(self) -> Parts:
        heading = f"Maximum likelihood fit of {self.sem.net}, loglik {self.loglik:.2f}"
        return [heading, self._estimates()]


def fit_network(
    net: Network,
    data: TableLike,
    do: DoLike = None,
    *,
    groups: GroupsLike = None,
    measurement_sigma: ValuesLike = 0.0,
    readings: Readings | None = None,
    tracks: GroupsLike = None,
) -> NetworkFit:
    """Fit a network by maximum likelihood.

    Each standard error is that of the observed information or, if it is larger, the sandwich's.
    The sandwich holds under unequal noise and heavy tails. It treats ten or more ``groups``, or
    else runs of neighbouring rows that are alike, as the independent units.

    With loops, hidden causes, links, measurement noise, readings or missing cells the maximum is
    found numerically, from several starts, within the [limits](limits.md) on size. A warning says
    if another maximum fits about as well. The first weight of each hidden cause is made positive.

    Parameters
    ----------
    net : Network
    data : table
        One column for each node and input. Other columns are ignored. NaN is a missing cell.
    do : optional
        The interventions, in any form that `GaussianNetwork` takes.
    groups : label, list of labels or vector, optional
        Each row's batch. Every batch has intercepts of its own.
    measurement_sigma : numbers, default 0.0
        The known noise in each node's reading, as for `SEM`.
    tracks : label, list of labels or vector, optional
        For a network with lags, each row's unbroken [series](time.md) within its group.
    readings : Readings, optional
        Counts and detection limits.

    Returns
    -------
    NetworkFit

    Raises
    ------
    NotIdentifiedError
        Naming the parameters that the design cannot identify. The weights of a hidden cause, and
        the sigmas of its children, get a warning and an infinite standard error instead.

    See Also
    --------
    network_posterior : The exact posterior of an acyclic network, which exists for any design.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> net = gd.Network([("a", "b")])
    >>> data, do = gd.SEM(net, 0, 2, 1).simulate([({}, 500), ({"b": 0.0}, 500)], random_seed=1)
    >>> gd.fit_network(net, data, do).weights.round().to_dict()
    {'a -> b': 2.0}
    """
    net = with_levels_of(net, data)
    blank = SEM(net, 0.0, 0.0, 1.0, measurement_sigma)
    if is_tensor(noise := blank.measurement_sigma) or noise.ndim > 1:
        raise ModelError(
            "measurement_sigma must be a number, or one for each node. To give it a prior, use "
            "gd.GaussianNetwork."
        )
    sample = read_for_fit(graph := blank._graph, data, do, groups, readings, tracks)
    size, labels = len(graph.nodes), sample.groups.levels
    check_inputs_vary(graph.inputs, sample.values[:, size:])
    if not (exact := graph.is_recursive and sample.is_direct and not np.isnan(sample.values).any()):
        graph.check_size(True)
        remedy = "Use gd.GaussianNetwork, or fit a part of the network at a time."
        Limit.PARAMETERS.check(count_parameters(graph) + size * max(len(labels) - 1, 0), remedy)
    lost = open_parameters(graph, checked_families(graph, sample), sample.mask)
    if exact and lost:
        raise NotIdentifiedError(
            f"The design cannot identify {describe_open(lost)}. Add rows where these nodes are "
            "free and their parents vary, or use gd.network_posterior or gd.GaussianNetwork, "
            "where such parameters keep their prior."
        )
    found = fit_by_node(graph, sample) if exact else fit_numerically(graph, sample, noise)
    nodes, edges = label_index(net.nodes, "node"), pd.Index(graph.edge_labels, name="edge")
    axes = nodes, edges, nodes, pd.Index(graph.link_labels, name="link")
    values, errors = (np.split(part, np.cumsum([size, len(edges), size])) for part in found[:2])
    return NetworkFit(
        *map(pd.Series, values + errors, 2 * axes),
        loglik=found.loglik,
        sem=SEM(net, values[0], values[1], values[2], noise, correlations=values[3]),
        offset=pd.DataFrame(found.offset, label_index(labels, "group"), nodes) if labels else None,
        _found=found,
        _readings=readings,
    )
