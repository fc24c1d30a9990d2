"""Posterior draws of a decomposition, straight from a table."""

from collections.abc import Hashable, Sequence
from numbers import Real

import numpy as np
import xarray as xr

from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import as_labels, join_labels, label_index, suggest
from pm_gaussdep._shared.options import nats_per
from pm_gaussdep._shared.parallel import spawn_seeds
from pm_gaussdep._shared.results import make_datatree
from pm_gaussdep._shared.tables.columns import factorize
from pm_gaussdep._shared.tables.frames import as_column
from pm_gaussdep._shared.tables.groups import read_groups
from pm_gaussdep._shared.types import (
    ColumnLike,
    Floats,
    GroupsLike,
    LabelsLike,
    RandomSeed,
    TableLike,
)
from pm_gaussdep.decomposition.core import calibration
from pm_gaussdep.decomposition.core import linalg as la
from pm_gaussdep.decomposition.core.atoms import ATOMS, block_slices
from pm_gaussdep.decomposition.inputs.blocks import (
    Sources,
    listed,
    name_blocks,
    read_draws,
    read_measures,
)
from pm_gaussdep.decomposition.inputs.covariance import CovarianceLike, read_covariance
from pm_gaussdep.decomposition.inputs.factoring import select
from pm_gaussdep.decomposition.inputs.reliability import degrees_of, warn_if_unverified
from pm_gaussdep.decomposition.inputs.sample import Sample, read_sample, read_table


def pid_posterior(
    data: TableLike,
    *,
    sources: Sources,
    target: LabelsLike,
    measure: str | Sequence[str] = "idep",
    draws: int = 4000,
    covariates: LabelsLike = None,
    copula: bool = False,
    autocorrelation: str = "warn",
    groups: GroupsLike = None,
    calibrate: bool | None = None,
    prior_cov: CovarianceLike | None = None,
    prior_rows: float | None = None,
    units: str = "bits",
    random_seed: RandomSeed = None,
) -> xr.DataTree:
    """Draw from the posterior of a partial information decomposition, without MCMC.

    The conjugate posterior of an information is biased upward, badly so for large blocks. By
    default it is calibrated, so that equal-tailed intervals cover the true atoms as often as they
    claim. A `ReliabilityWarning` says when the data are outside the range where that was shown.

    Parameters
    ----------
    data : table
        One row for each observation.
    sources : pair
        Each is a column, or a list of columns.
    target : column, or list of columns
        What the sources inform about.
    measure : {"idep", "mmi", "broja"}, or a list of them
        A list adds the dimension ``measure``; the measures then share their draws.
    draws : int
        The number of draws, all in one chain.
    covariates : column, or list of columns, optional
        Columns to condition on. Text and categorical columns get one mean for each level.
    copula : bool
        Replace each column by its normal scores first. Tied values stay tied.
    autocorrelation : {"warn", "correct", "ignore"}
        What to do about rows that depend on their neighbours. ``"correct"`` estimates how many
        independent rows they are worth.
    groups : column, list of columns, or vector, optional
        The trial of each row. Autocorrelation is measured within trials only.
    calibrate : bool, optional
        ``False`` gives the plain conjugate posterior. The default is to calibrate unless there is
        a prior.
    prior_cov : covariance, optional
        The centre of an inverse-Wishart prior, in the units of the data (of the normal scores,
        with ``copula``). It is labelled, or else in the order first source, second, target.
    prior_rows : float, optional
        The weight of that prior: its degrees of freedom, or the number of rows that it is worth.
    units : {"bits", "nats"}
        The unit of information.
    random_seed : int or Generator, optional
        The same seed gives the same draws.

    Returns
    -------
    DataTree
        ``posterior["pid"]`` has dimensions (chain, draw, atom). Each draw is a valid decomposition.

    See Also
    --------
    lag_table : Lagged sources and targets.
    zero_probability : The probability that an atom is exactly zero.

    Examples
    --------
    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> a, b, noise = np.random.default_rng(0).normal(size=(3, 500))
    >>> data = {"a": a, "b": b, "y": a + b + noise}
    >>> idata = gd.pid_posterior(data, sources=("a", "b"), target="y", random_seed=1)
    >>> synergy = idata.posterior["pid"].sel(atom="synergy")
    >>> synergy.quantile([0.05, 0.95]).to_numpy().round(1)
    array([0.2, 0.3])
    """
    measures, unit, draws = read_measures(measure), nats_per(units), read_draws(draws)
    has_prior = prior_cov is not None or prior_rows is not None
    if calibrate and has_prior:
        raise ModelError("Calibration would undo the prior. Leave out one or the other.")
    calibrate = not has_prior if calibrate is None else calibrate
    sample = read_sample(data, sources, target, covariates, copula, groups)
    degrees, sizes = degrees_of(sample, autocorrelation), sample.sizes
    rng = np.random.default_rng(random_seed)
    if calibrate:
        warn_if_unverified(sample.columns, sizes, degrees.spread, copula)
        atoms = calibration.calibrated_atoms(sample.factor, sizes, degrees, measures, draws, rng)
    else:
        factor, dof = sample.factor, degrees.spread
        if has_prior:
            factor, dof = _with_prior(sample, dof, prior_cov, prior_rows)
        found = calibration.conjugate(factor, sizes, dof, draws, rng, broja="broja" in measures)
        found = calibration.unpair(found, draws, rng)
        atoms = calibration.atoms_of_coordinates(found, measures, sizes[2])

    blocks = [", ".join(map(str, sample.columns.labels[block])) for block in block_slices(sizes)]
    attrs: dict[str, str | float] = dict(
        zip(("source_0", "source_1", "target"), blocks, strict=True)
    )
    attrs |= {
        "measure": ", ".join(measures),
        "method": "calibrated" if calibrate else "conjugate",
        "rows": len(sample.columns.values),
        "effective_rows": float(degrees.spread + 1),
    }
    single = isinstance(measure, str)
    idata = make_datatree(
        {"pid": (atoms[None, :, 0] if single else atoms[None]) / unit},
        dims={"pid": ["atom"] if single else ["measure", "atom"]},
        coords={"measure": measures, "atom": ATOMS},
        attrs=attrs,
    )
    idata["posterior"].variables["pid"].attrs["units"] = units
    return idata


def _with_prior(
    sample: Sample, dof: float, cov: CovarianceLike | None, rows: float | None
) -> tuple[Floats, float]:
    """Return the factor of the posterior's scale matrix, and its degrees of freedom."""
    if cov is None or not isinstance(rows, Real) or not 0 < float(rows) < np.inf:
        raise ModelError("A prior needs both prior_cov and a positive number prior_rows.")
    columns, prior = sample.columns, read_covariance(cov)
    if prior.values.ndim != 2:
        raise ModelError(f"prior_cov must be one matrix, but has shape {prior.values.shape}.")
    if not hasattr(cov, "columns") and prior.labels == list(range(len(prior.values))):
        prior = read_covariance(prior.values, labels=columns.labels)
    root = select(prior, {"prior_cov": columns.labels}).apply()
    variance = len(columns.values) / columns.dof  # of the standardised columns, unbiased
    scatter = dof * variance * la.gram(sample.factor)
    scatter += float(rows) * la.gram(root / columns.scale[:, None])
    return la.cholesky(scatter), dof + float(rows)


def pid_difference(
    data: TableLike,
    *,
    condition: ColumnLike,
    sources: Sources,
    target: LabelsLike,
    contrast: Sequence[Hashable] | None = None,
    measure: str | Sequence[str] = "idep",
    draws: int = 4000,
    covariates: LabelsLike = None,
    copula: bool = False,
    autocorrelation: str = "warn",
    groups: GroupsLike = None,
    calibrate: bool | None = None,
    prior_cov: CovarianceLike | None = None,
    prior_rows: float | None = None,
    units: str = "bits",
    random_seed: RandomSeed = None,
) -> xr.DataTree:
    """Draw the atoms of two conditions, and their difference.

    The two sets of rows are taken to be independent samples. Each is calibrated by itself, so
    conditions of unequal size do not differ merely through their bias.

    Parameters
    ----------
    data : table
        The rows of both conditions.
    condition : column or vector
        The condition of each row.
    contrast : pair of levels, optional
        ``(a, b)`` gives a minus b. With exactly two levels, the default is the second minus the
        first, in sorted or categorical order.
    sources, target, measure, draws, covariates, copula, autocorrelation, groups
        As in `pid_posterior`.
    calibrate, prior_cov, prior_rows, units, random_seed
        Likewise; a prior applies to each condition.

    Returns
    -------
    DataTree
        ``posterior["pid"]`` has the extra dimension ``condition``; ``posterior["difference"]`` is
        its first entry minus its second.

    Examples
    --------
    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> a, b, noise = np.random.default_rng(0).normal(size=(3, 600))
    >>> state = np.repeat(["rest", "task"], 300)
    >>> data = {"a": a, "b": b, "y": a + b * (state == "task") + noise, "state": state}
    >>> idata = gd.pid_difference(
    ...     data, condition="state", sources=("a", "b"), target="y", random_seed=1
    ... )
    >>> idata.posterior.attrs["contrast"]
    'task - rest'
    >>> bool(idata.posterior["difference"].sel(atom="synergy").quantile(0.05) > 0)
    True
    """
    *sources, target = name_blocks(sources, target).values()
    covariates = listed(covariates)
    frame = read_table(data, condition, sources, target, covariates, groups)
    codes, levels = factorize(as_column(condition, frame, "condition"), "the condition")
    pair = levels[::-1] if contrast is None else as_labels(contrast)
    if len(pair) != 2 or pair[0] == pair[1]:
        raise ModelError(
            f"contrast must be two different levels of the condition: {join_labels(levels)}."
        )
    if absent := [level for level in pair if level not in levels]:
        raise DataError(
            f"No row has the condition {join_labels(absent)}.{suggest(absent[0], levels)} "
            f"The levels are {join_labels(levels)}."
        )
    trial, names = read_groups(frame, groups)
    posteriors = []
    for level, seed in zip(pair, spawn_seeds(random_seed, 2), strict=True):
        rows = codes == levels.index(level)
        try:
            found = pid_posterior(
                frame[rows],
                sources=sources,
                target=target,
                measure=measure,
                draws=draws,
                covariates=covariates,
                copula=copula,
                autocorrelation=autocorrelation,
                groups=label_index(names)[trial[rows]] if names else None,
                calibrate=calibrate,
                prior_cov=prior_cov,
                prior_rows=prior_rows,
                units=units,
                random_seed=seed,
            )
        except DataError as error:
            raise DataError(f"In the condition {level!r}: {error}") from None
        posteriors.append(found["posterior"])

    first, second = (posterior["pid"] for posterior in posteriors)
    own = [str(dim) for dim in list(first.sizes)[2:]]
    attrs = {**posteriors[0].attrs, "contrast": f"{pair[0]} - {pair[1]}"}
    attrs |= {key: [p.attrs[key] for p in posteriors] for key in ("rows", "effective_rows")}
    idata = make_datatree(
        {"pid": np.stack([first, second], axis=2), "difference": first - second},
        dims={"pid": ["condition", *own], "difference": own},
        coords={"condition": pair, **{dim: first[dim].to_numpy().tolist() for dim in own}},
        attrs={str(key): value for key, value in attrs.items()},
    )
    for name in ("pid", "difference"):
        idata["posterior"].variables[name].attrs.update(first.attrs)
    return idata
