"""The exact posterior of a known graph under a normal-inverse-gamma prior."""

from collections.abc import Sized

import numpy as np
import xarray as xr
from scipy.linalg import solve_triangular
from scipy.special import gammaln

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.limits import Limit, check_count
from pm_gaussdep._shared.linalg import centre
from pm_gaussdep._shared.results import make_datatree
from pm_gaussdep._shared.types import Floats, RandomSeed, TableLike, ValuesLike
from pm_gaussdep.network.do import DoLike
from pm_gaussdep.network.experiment import read_for_fit
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.network import Network, graph_of
from pm_gaussdep.network.parameters import read_vector
from pm_gaussdep.network.sufficient import Family
from pm_gaussdep.network.vetting import checked_families, warn_if_open


def network_posterior(
    net: Network,
    data: TableLike,
    do: DoLike = None,
    *,
    draws: int = 1000,
    chains: int = 4,
    location: ValuesLike | None = None,
    scale: ValuesLike | None = None,
    noise: ValuesLike | None = None,
    weight_scale: float = 10.0,
    noise_df: float = 1.0,
    measurement_sigma: ValuesLike = 0.0,
    random_seed: RandomSeed = None,
) -> xr.DataTree:
    """Draw from the exact posterior of a known graph, with no MCMC.

    The prior is normal-inverse-gamma, and by default weak at the scale of the data. For a node
    with the parents ``i``, and with ``spread = weight_scale * scale * sigma / noise``::

        sigma²                        ~ ScaledInvChi2(noise_df, noise²)
        w[i]                          ~ Normal(0, spread / scale[i])
        m + sum(w[i] * location[i])   ~ Normal(location, spread)

    Parameters
    ----------
    net : Network
        It may have inputs. For loops, hidden causes or measurement noise, use `GaussianNetwork`.
    data : table
        One column for each node and input, with no missing cells.
    do : optional
        The interventions, in any form that `GaussianNetwork` takes.
    draws, chains : int
        All draws are independent; chains only give them the shape that ArviZ expects.
    location, scale : optional
        A typical value and spread of each node and input. The defaults are each column's mean and
        standard deviation, so the results do not depend on the units.
    noise : optional
        A guess at each sigma. The default comes from the node's residuals, so that the posterior
        agrees with least squares however small the noise. It depends on the graph: to compare
        graphs under one fixed prior, give ``location``, ``scale`` and ``noise``.
    weight_scale, noise_df : float
        See the prior above.
    measurement_sigma : default 0
        As for `fit_network`. Anything but 0 is refused, as the posterior then has no closed form.
    random_seed : int or Generator, optional

    Returns
    -------
    xarray.DataTree
        ``posterior`` holds ``m``, ``w`` and ``sigma``, as `SEM.from_posterior` expects, and the
        attribute ``log_marginal_likelihood``; the group ``marginal_likelihood`` has it by node.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> net = gd.Network([("a", "b")])
    >>> data, do = gd.SEM(net, 0, 2, 1).simulate([({}, 200), ({"b": 0.0}, 200)], random_seed=1)
    >>> idata = gd.network_posterior(net, data, do, random_seed=1)
    >>> round(float(idata.posterior["w"].mean()))
    2
    """
    chains = check_count("chains", chains, 1, Limit.WORKERS)
    shape = chains, (draws := check_count("draws", draws, 1, Limit.RESULT))
    Limit.RESULT.check(chains * draws * (len(net.edges) + 2 * len(net.nodes)), "Use fewer draws.")
    graph = graph_of(net)
    noisy = read_vector("measurement_sigma", measurement_sigma, net.nodes, "node").any()
    if graph.has_loops or graph.hidden or noisy:
        raise ModelError(
            "There is no conjugate posterior with feedback, hidden causes or measurement noise. "
            "Sample gd.GaussianNetwork in a PyMC model, or use gd.fit_network for estimates."
        )
    experiment = read_for_fit(graph, data, do)
    values, mask = experiment.values, experiment.mask
    remedy = "Drop those rows, or use gd.GaussianNetwork or gd.fit_network, which take them."
    experiment.table.check_complete(values, graph.columns, remedy)
    summaries = checked_families(graph, values, mask, experiment.table.index)
    warn_if_open(graph, summaries, mask)
    means, centred = centre(values)
    spreads = np.where(centred.any(axis=0), centred.std(axis=0), 1.0)
    centres, scales = (
        _by_column("location", location, means, graph),
        _by_column("scale", scale, spreads, graph),
    )
    guesses = list(map(_guess_noise, summaries, scales))
    noises = read_vector("noise", guesses if noise is None else noise, net.nodes, "node")
    if not min(weight_scale, noise_df, scales.min(), noises.min()) > 0:
        raise ModelError("scale, noise, weight_scale and noise_df must all be positive.")

    rng = np.random.default_rng(random_seed)
    intercepts, sigma = np.zeros((2, *shape, len(net.nodes)))
    weights, evidence = np.zeros((*shape, len(net.edges))), np.zeros(len(net.nodes))
    for j, (edges, columns, (rows,), (mean,), factor) in enumerate(summaries):
        # The prior enters as extra rows of a least-squares problem in [level, weights].
        prior = np.append(1.0, scales[columns[:-1]]) * noises[j] / (weight_scale * scales[j])
        stacked = [
            np.column_stack([np.zeros(len(factor)), factor]),
            np.sqrt(rows) * np.append(1.0, mean - centres[columns])[None],
            np.column_stack([np.diag(prior), np.zeros(len(prior))]),
        ]
        joint = np.linalg.qr(np.vstack(stacked), mode="r")
        prior_squares = noise_df * noises[j] ** 2
        squares, df = prior_squares + joint[-1, -1] ** 2, noise_df + rows
        evidence[j] = (
            np.log(prior / np.abs(np.diag(joint)[:-1])).sum()
            + 0.5 * (noise_df * np.log(prior_squares) - df * np.log(squares) - rows * np.log(np.pi))
            + gammaln(df / 2)
            - gammaln(noise_df / 2)
        )
        sigma[..., j] = np.sqrt(squares / rng.chisquare(df, shape))
        errors = sigma[..., j, None] * rng.standard_normal((*shape, len(prior)))
        drawn = (joint[:-1, -1] + errors) @ solve_triangular(joint[:-1, :-1], np.eye(len(prior))).T
        weights[..., edges] = drawn[..., 1:]
        intercepts[..., j] = centres[j] + drawn[..., 0] - drawn[..., 1:] @ centres[columns[:-1]]

    node, edge = graph.dim("node"), graph.dim("edge")
    return make_datatree(
        {"m": intercepts, "w": weights, "sigma": sigma},
        dims={"m": [node], "w": [edge], "sigma": [node]},
        coords=net.coords,
        attrs={"log_marginal_likelihood": float(evidence.sum())},
        groups={"marginal_likelihood": xr.Dataset({"log_marginal_likelihood": (node, evidence)})},
    )


def _by_column(what: str, given: ValuesLike | None, default: Floats, graph: Graph) -> Floats:
    """Read a setting of the prior. Inputs keep their default if it covers only the nodes."""
    if given is None:
        return default
    size = len(graph.nodes)
    if graph.inputs and isinstance(given, Sized) and len(given) == size:
        return np.append(read_vector(what, given, graph.nodes, "node"), default[size:])
    return read_vector(what, given, graph.columns, "node")


def _guess_noise(family: Family, scale: float) -> float:
    """Return the guess that makes the posterior's scale the unbiased residual sd.

    A conjugate posterior divides the squares by all the rows, so the prior's one row makes up for
    those that the intercept and the weights use.
    """
    used = len(family.columns)
    if (left := int(family.counts.sum()) - used) < 1:
        return scale
    return float(abs(family.factor[-1, -1]) * np.sqrt((used + 1) / left))
