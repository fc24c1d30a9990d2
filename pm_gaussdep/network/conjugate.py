"""The posterior of a known graph with no MCMC: a mixture of normal-inverse-gamma regressions."""

from collections.abc import Sized

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import gammaln, log_expit, logsumexp, stdtrit

from pm_gaussdep._shared.containers import rows_only
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.limits import Limit, check_count
from pm_gaussdep._shared.linalg import find_dependence
from pm_gaussdep._shared.results import make_datatree
from pm_gaussdep._shared.types import Floats, GroupsLike, Ints, RandomSeed, TableLike, ValuesLike
from pm_gaussdep.network.do import DoLike
from pm_gaussdep.network.experiment import read_for_fit
from pm_gaussdep.network.graph import Graph
from pm_gaussdep.network.maximum import regress
from pm_gaussdep.network.network import Network, graph_of, with_levels_of
from pm_gaussdep.network.parameters import read_vector
from pm_gaussdep.network.readings import Readings
from pm_gaussdep.network.sufficient import Family, regressions
from pm_gaussdep.network.vetting import checked_families, warn_if_open

#: The Beta prior on the share of a node's variance that its parents explain.
EXPLAINED = 0.5, 1.0
#: A grid for the log odds of that share, and the log of each point's prior probability.
_LOG_ODDS = np.arange(-24, 48, 0.25)
_LOG_PRIOR = EXPLAINED[0] * log_expit(_LOG_ODDS) + EXPLAINED[1] * log_expit(-_LOG_ODDS)
_LOG_PRIOR -= logsumexp(_LOG_PRIOR)
#: The prior sd of a node's level, in units of its scale, if ``weight_scale`` does not give it.
_LEVEL_SCALE = 10.0


def network_posterior(
    net: Network,
    data: TableLike,
    do: DoLike = None,
    *,
    groups: GroupsLike = None,
    readings: Readings | None = None,
    tracks: GroupsLike = None,
    draws: int = 1000,
    chains: int = 4,
    location: ValuesLike | None = None,
    scale: ValuesLike | None = None,
    noise: ValuesLike | None = None,
    weight_scale: float | None = None,
    noise_df: float = 1.0,
    measurement_sigma: ValuesLike = 0.0,
    random_seed: RandomSeed = None,
) -> xr.DataTree:
    """Draw from the posterior of a known graph, with no MCMC.

    As in `SEM.prior`, the weights into a node share a learned scale. For a node with ``k`` parents
    ``i``::

        sigma²                        ~ ScaledInvChi2(noise_df, noise²)
        R²                            ~ Beta(1/2, 1)
        w[i]                          ~ Normal(0, sigma * sqrt(R² / (1 - R²) / k) / scale[i])
        m + sum(w[i] * location[i])   ~ Normal(location, 10 * scale * sigma / noise)

    The draws are exact, on a grid of R². They are then spread about their mean wherever the
    sandwich error of `fit_network` exceeds the model's, so that the intervals hold under unequal
    noise, heavy tails and dependent rows.

    Parameters
    ----------
    net : Network
        It may have inputs. For loops, hidden causes, links or measurement noise, use
        `GaussianNetwork`.
    data : table
        One column for each node and input, with no missing cells.
    do : optional
        The interventions, in any form that `GaussianNetwork` takes.
    groups : label, list of labels or vector, optional
        Each row's batch. Each has intercepts of its own, so ``m`` gets a dimension ``group``.
    tracks : label, list of labels or vector, optional
        For a network with lags, each row's unbroken [series](time.md) within its group.
    readings : Readings, optional
        ``gd.Readings()`` says that every column is plain. Counts and values at a limit are refused.
    draws, chains : int
        All draws are independent; chains only give them the shape that ArviZ expects.
    location, scale : optional
        A typical value and spread of each node and input. The defaults are each column's mean and
        standard deviation, so the results do not depend on the units.
    noise : optional
        A guess at each sigma. The default comes from the node's residuals, so that the posterior
        agrees with least squares however small the noise. It depends on the graph: to compare
        graphs under one fixed prior, give ``location``, ``scale`` and ``noise``.
    weight_scale : float, optional
        Fixes the prior sd of ``w[i] * scale[i]``, and of the level, at
        ``weight_scale * scale * sigma / noise``. The draws are then those of the plain conjugate
        posterior, and are not spread.
    noise_df : float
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
    net = with_levels_of(net, data)
    graph, size = graph_of(net), len(net.nodes)
    noisy = read_vector("measurement_sigma", measurement_sigma, net.nodes, "node").any()
    sample = read_for_fit(graph, data, do, groups, readings, tracks)
    values, (codes, labels), count = sample.values, sample.groups, len(sample.groups.levels) or 1
    Limit.RESULT.check(chains * draws * (len(net.edges) + (count + 1) * size), "Use fewer draws.")
    if not graph.is_recursive or noisy or not sample.is_direct:
        raise ModelError(
            "There is no conjugate posterior with feedback, hidden causes, links, counts, values "
            "at a limit or measurement noise. Sample gd.GaussianNetwork in a PyMC model, or use "
            "gd.fit_network for estimates."
        )
    remedy = "Drop those rows, or use gd.GaussianNetwork or gd.fit_network, which take them."
    rows_only(pd.Index(sample.rows), True).check_complete(values, graph.columns, remedy)
    warn_if_open(graph, summaries := checked_families(graph, sample), sample)
    means, spreads = column_scales(values)
    centres = _by_column("location", location, means, graph)
    scales = _by_column("scale", scale, spreads, graph)
    learned, fixed = weight_scale is None, _LEVEL_SCALE if weight_scale is None else weight_scale
    guesses = [_guess_noise(*pair, learned) for pair in zip(summaries, scales, strict=False)]
    noises = read_vector("noise", guesses if noise is None else noise, net.nodes, "node")
    if not min(fixed, noise_df, scales.min(), noises.min()) > 0:
        raise ModelError("scale, noise, weight_scale and noise_df must all be positive.")

    rng = np.random.default_rng(random_seed)
    intercepts, sigma = np.zeros((*shape, count, size)), np.zeros((*shape, size))
    weights, evidence = np.zeros((*shape, len(net.edges))), np.zeros(size)
    for j, (family, rows, centred) in enumerate(
        regressions(graph.edge_table, values, sample.mask[:, :size], codes)
    ):
        edges, columns, counts, group_means, factor = family
        ratio, units = fixed * scales[j] / noises[j], np.append(scales[columns[:-1]], 1.0)
        variances = np.exp(_LOG_ODDS) / max(len(edges), 1) if learned else np.array([ratio**2])
        # With its level integrated out, each group's mean is one more row of the regression.
        gaps, precisions = group_means - centres[columns], counts + ratio**-2
        stacked = np.vstack([factor, gaps * np.sqrt(counts / precisions)[:, None] / ratio]) / units
        prior = variances, _LOG_PRIOR if learned else 0.0, noise_df, noises[j]
        drawn, own, evidence[j] = _draw_regression(stacked, len(rows), *prior, shape, rng)
        evidence[j] -= np.log(precisions * ratio**2).sum() / 2
        stretch = _stretch(family, centred, codes[rows]) if learned else np.ones(len(edges) + 2)
        weights[..., edges] = drawn = _spread(drawn / units[:-1], stretch[1:-1])
        levels = counts * (gaps[:, -1] - drawn @ gaps[:, :-1].T) / precisions
        levels += stretch[0] * own[..., None] * rng.standard_normal(levels.shape) / precisions**0.5
        intercepts[..., j] = centres[j] + levels - (drawn @ centres[columns[:-1]])[..., None]
        sigma[..., j] = np.exp(_spread(np.log(own), stretch[-1]))

    node, edge, group = map(graph.dim, ("node", "edge", "group"))
    return make_datatree(
        {"m": intercepts if labels else intercepts[:, :, 0], "w": weights, "sigma": sigma},
        dims={"m": [group, node] if labels else [node], "w": [edge], "sigma": [node]},
        coords=net.coords | {group: labels},
        attrs={"log_marginal_likelihood": float(evidence.sum())},
        groups={"marginal_likelihood": xr.Dataset({"log_marginal_likelihood": (node, evidence)})},
    )


def column_scales(values: Floats) -> tuple[Floats, Floats]:
    """Return each column's mean and sd, leaving out NaN. One that never varies gets the sd 1."""
    masked = np.ma.masked_invalid(values)
    varies = np.ma.filled(masked.max(axis=0) > masked.min(axis=0), False)
    return np.ma.filled(masked.mean(axis=0), 0.0), np.where(varies, masked.std(axis=0), 1.0)


def _draw_regression(
    stacked: Floats,
    rows: int,
    variances: Floats,
    log_prior: Floats | float,
    noise_df: float,
    noise: float,
    shape: tuple[int, int],
    rng: np.random.Generator,
) -> tuple[Floats, Floats, float]:
    """Return draws of the slopes and of sigma, and the log marginal likelihood.

    ``stacked`` is a factor of the scatter of so many ``rows``, with the response last. The slopes
    have one of the ``variances``, times sigma². One singular value decomposition serves them all.
    """
    upper = np.linalg.qr(stacked, mode="r")
    left, singular, right = np.linalg.svd(upper[:-1, :-1])
    along, kept = upper[:-1, -1] @ left, 1 / (1 + variances[:, None] * singular**2)
    prior_squares, df = noise_df * noise**2, noise_df + rows
    squares = prior_squares + upper[-1, -1] ** 2 + kept @ along**2
    joint = log_prior + (np.log(kept).sum(axis=1) - df * np.log(squares)) / 2
    at = rng.choice(len(joint), shape, p=np.exp(joint - (evidence := logsumexp(joint))))
    sigma, spread = np.sqrt(squares[at] / rng.chisquare(df, shape)), (variances[:, None] * kept)[at]
    errors = sigma[..., None] * np.sqrt(spread) * rng.standard_normal(spread.shape)
    evidence += (noise_df * np.log(prior_squares) - rows * np.log(np.pi)) / 2
    evidence += gammaln(df / 2) - gammaln(noise_df / 2)
    return (spread * singular * along + errors) @ right, sigma, float(evidence)


def _stretch(family: Family, centred: Floats, groups: Ints) -> Floats:
    """Return how much wider than usual the 95% intervals of `regress` are; 1 if it has none."""
    present = family.counts > 0
    freedom = len(centred) - present.sum() - len(family.edges)
    if freedom < 2 or find_dependence(family.factor):
        return np.ones(len(family.edges) + 2)
    origin = family.means[present, :-1].mean(axis=0)
    _, usual, errors, fewer = regress(family, centred, groups, origin)
    return errors / usual * stdtrit(fewer, 0.975) / stdtrit(freedom, 0.975)


def _spread(draws: Floats, stretch: Floats) -> Floats:
    return draws + (stretch - 1) * (draws - draws.mean(axis=(0, 1)))


def _by_column(what: str, given: ValuesLike | None, default: Floats, graph: Graph) -> Floats:
    """Read a setting of the prior. Inputs keep their default if it covers only the nodes."""
    if given is None:
        return default
    size = len(graph.nodes)
    if graph.inputs and isinstance(given, Sized) and len(given) == size:
        return np.append(read_vector(what, given, graph.nodes, "node"), default[size:])
    return read_vector(what, given, graph.columns, "node")


def _guess_noise(family: Family, scale: float, learned: bool) -> float:
    """Return the guess that makes the posterior's scale the unbiased residual sd.

    A conjugate posterior divides the squares by all the rows, so the prior's one row makes up for
    those that the intercepts use, and that the weights use unless their scale is ``learned``.
    """
    used = len(family.edges) + np.count_nonzero(family.counts)
    if (left := int(family.counts.sum()) - used) < 1:
        return scale
    return float(
        abs(family.factor[-1, -1]) * np.sqrt((used + 1 - learned * len(family.edges)) / left)
    )
