"""What a stand-in for the normaliser Ψ did to a posterior, measured by fresh inner runs."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.errors import DataError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import find_labels, join_labels
from pm_gaussdep._shared.limits import check_count
from pm_gaussdep._shared.parallel import progress
from pm_gaussdep._shared.types import Draws, Floats, RandomSeed, TableLike
from pm_gaussdep.mininfo.arrangements import EncodedTable
from pm_gaussdep.mininfo.estimation import long_run, probe_length
from pm_gaussdep.mininfo.inference import widening
from pm_gaussdep.mininfo.normaliser import check_tabulable, tabulate
from pm_gaussdep.mininfo.prediction import MinInfoModel
from pm_gaussdep.mininfo.statistics import Statistics, table_for
from pm_gaussdep.mininfo.swaps import SwapChain
from pm_gaussdep.mininfo.terms import term_values

#: What is tolerated beyond three Monte Carlo errors: in the mean, in sds, and in the log of the sd.
_BIAS, _SPREAD = 0.1, 0.07
#: A fresh run settles for this many autocorrelation times, and is then averaged over as many.
_TIMES = 4
_MAX_TIME, _FEWEST_DRAWS = 500, 20
_PSEUDO = "_pseudo_likelihood_approximation"


def check_mininfo(
    idata: Draws,
    statistics: Statistics,
    theta: str | xr.DataArray = "theta",
    *,
    data: TableLike | None = None,
    draws: int = 1000,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Say how far a posterior may be off because the normaliser was approximated.

    At some of the draws, fresh runs of the inner chain measure the slope of the log-likelihood.
    That is compared with the slope that the sampler had: from the inner run of
    ``gd.ExchangeStep``, from ``gd.PseudoMinInfo``, or else from the tabulated normaliser. It does
    not check that the sampler converged, which is what R-hat is for. A table with gaps is refused.

    Parameters
    ----------
    idata : DataTree
        The whole result of ``pm.sample``, whose other groups tell which sampler made it.
    statistics : Statistics
        The terms.
    theta : str or DataArray
        The name of θ in the posterior, or its draws for one table.
    data : table, optional
        The table that was observed. The default is the one that the draws record, or else the
        statistics' own.
    draws : int
        The most draws to check at.
    random_seed : int or Generator, optional
        Seed.
    progressbar : bool
        Show progress.

    Returns
    -------
    DataFrame
        For each term, ``bias`` is the posterior mean less the true one, in posterior standard
        deviations, and ``sd_ratio`` the standard deviation over the true one; each has a Monte
        Carlo error. They are first-order estimates, so large ones are only rough. ``reliable`` is
        false if either is clearly off, by more than 0.1 or 7%.

    Warns
    -----
    ReliabilityWarning
        If any term is not reliable.

    Examples
    --------
    >>> import arviz as az
    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> statistics = gd.Statistics({"x": [1, 2, 3, 4, 5, 6], "y": [1, 3, 2, 4, 6, 5]}, "x:y")
    >>> theta = np.random.default_rng(0).normal(0.8, 0.4, (2, 100, 1))
    >>> idata = az.from_dict({"posterior": {"theta": theta}})  # stands for pm.sample()
    >>> gd.check_mininfo(idata, statistics, random_seed=1, progressbar=False)["reliable"].to_dict()
    {'x:y': True}
    """
    fitted = MinInfoModel.from_posterior(statistics, idata, theta, data=data)
    groups = idata.root.children if isinstance(idata, xr.DataTree) else {}
    if "posterior" not in groups:
        raise DataError(
            "The check needs the whole result of pm.sample, whose other groups tell which sampler "
            "made the draws. To check only some of them, give those as theta=."
        )
    table, rng = table_for(fitted.statistics), np.random.default_rng(random_seed)
    if table.gaps.any():
        raise DataError("The check needs a table without gaps, whose likelihood has one slope.")
    thetas = fitted.theta.to_numpy().reshape(-1, table.n_terms)
    if len(thetas) < _FEWEST_DRAWS:
        raise DataError(f"The check needs at least {_FEWEST_DRAWS} draws of θ, not {len(thetas)}.")
    chosen = rng.permutation(thetas)[: check_count("draws", draws, _FEWEST_DRAWS)]
    stretch, stats = widening(table), groups.get("sample_stats", xr.Dataset())
    matrix, at = stretch[:, :-1], chosen @ stretch[:, :-1].T + stretch[:, -1]

    with progress(len(chosen), "Checking", progressbar) as tick:
        chain, length = SwapChain(table, rng), probe_length(table)
        time = max(long_run(chain, own, length, 1.0).longest_time for own in at[:8])
        if time > _MAX_TIME:
            raise DataError("The inner chain hardly moves at these θ, so they cannot be checked.")
        sweeps, means, used, inner = math.ceil(_TIMES * time), [], [], 1
        if exchange := "inner_sweeps" in stats:
            inner = int(stats["inner_sweeps"].min())
            if sum(own.ndim > 1 for own in groups.get("observed_data", {}).values()) > 1:
                # The run that is recorded may be another table's.
                inner = math.ceil(inner / stats["inner_autocorrelation_time"].median() * time)
        for own in at:
            run = chain.run(own, max(sweeps, inner) + sweeps)
            means.append(run[-sweeps:].mean(axis=0))
            used.append(run[inner - 1].copy())
            tick()
    if (pseudo := _pseudo_slopes(groups, table, chosen)) is not None:
        slopes, remedy = pseudo, "Use gd.MinInfo in place of gd.PseudoMinInfo."
    elif exchange:
        slopes, remedy = used @ matrix, f"Use gd.ExchangeStep(sweeps={math.ceil(3 * time)})."
    else:
        check_tabulable(table, remedy := "Use pm.sample(step=gd.ExchangeStep()).")
        psi = tabulate(table, table.fingerprint)
        slopes = [psi.sums @ psi.weigh(own)[0] for own in at] @ matrix

    result = _effects(thetas, chosen, means @ matrix - slopes)
    result.index = pd.Index(table.labels, name=next(iter(statistics.coords)))
    if len(off := result[~result["reliable"]]):
        warn(
            f"The posterior of {join_labels(off.index)} is off: means by up to about "
            f"{off['bias'].abs().max():.2g} standard deviations, and standard deviations by up to "
            f"{(off['sd_ratio'] - 1).abs().max():.0%}. {remedy}",
            ReliabilityWarning,
        )
    return result


def _pseudo_slopes(
    groups: Mapping[str, xr.DataTree], table: EncodedTable, thetas: Floats
) -> Floats | None:
    """Return the gradient of Ψ that the first ``gd.PseudoMinInfo`` of these terms implies."""
    for name, cov in groups.get("constant_data", xr.Dataset()).data_vars.items():
        order = {dim: find_labels(list(cov.get_index(dim)), table.labels) for dim in cov.dims}
        if str(name).endswith(_PSEUDO) and np.min([*order.values()]) >= 0:
            estimate = groups["observed_data"][str(name).removesuffix(_PSEUDO)]
            centre = term_values(estimate, table.labels, "The estimate")
            return np.linalg.solve(cov.isel(order), (thetas - centre).T).T
    return None


def _effects(thetas: Floats, chosen: Floats, errors: Floats) -> pd.DataFrame:
    """Return what errors in the gradient of Ψ do to a posterior, to first order.

    With Σ its covariance, their mean moves it by Σ E[e], and their slope adds to its precision.
    """
    cov = np.atleast_2d(np.cov(thetas.T))
    sd = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), np.inf))
    shifts = errors @ cov / sd
    stretches = (shifts - shifts.mean(axis=0)) * (chosen - chosen.mean(axis=0)) / sd
    ratio, root = np.maximum(1 + stretches.mean(axis=0), 0.01), math.sqrt(len(chosen))
    bias, bias_se = (own / np.maximum(ratio, 1) for own in (shifts.mean(0), shifts.std(0) / root))
    ratio_se = stretches.std(axis=0) / root / 2
    off = np.abs(bias) > _BIAS + 3 * bias_se
    off |= np.abs(ratio - 1) / 2 > _SPREAD + 3 * ratio_se
    columns = {"bias": bias, "bias_se": bias_se, "sd_ratio": np.sqrt(ratio)}
    return pd.DataFrame(columns | {"sd_ratio_se": ratio_se / np.sqrt(ratio), "reliable": ~off})
