"""Posterior draws of a decomposition, straight from a table."""

from collections.abc import Hashable, Sequence
from typing import Any

import xarray as xr

from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import as_labels, join_labels, suggest
from pm_gaussdep._shared.options import nats_per
from pm_gaussdep._shared.results import make_datatree
from pm_gaussdep._shared.tables.columns import factorize
from pm_gaussdep._shared.tables.frames import as_column
from pm_gaussdep._shared.types import (
    ColumnLike,
    GroupsLike,
    LabelsLike,
    RandomSeed,
    TableLike,
)
from pm_gaussdep.decomposition.core.atoms import ATOMS
from pm_gaussdep.decomposition.estimators import Settings
from pm_gaussdep.decomposition.inputs.blocks import (
    Sources,
    describe_blocks,
    read_draws,
    read_measures,
)
from pm_gaussdep.decomposition.inputs.covariance import CovarianceLike
from pm_gaussdep.decomposition.inputs.recording import Recording, read_recording
from pm_gaussdep.decomposition.inputs.routes import (
    Roles,
    Route,
    choose_route,
    gaussian_only,
)
from pm_gaussdep.decomposition.recordings.subjects import Study, draw_study


def pid_posterior(
    data: TableLike,
    *,
    sources: Sources,
    target: LabelsLike,
    sample_dim: Hashable = None,
    subjects: GroupsLike = None,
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
        One row for each observation. Text, boolean and categorical columns are categories, and so
        is a target of numbers that has two values. The sources may be numbers with a target of
        either kind, or every column may be categories.
    sources : pair
        Each is a column, or a list of columns.
    target : column, or list of columns
        What the sources inform about.
    sample_dim : str, optional
        The dimension of trials, if ``data`` is a Dataset or DataArray. Columns are then its
        variables, its coordinates, or labels along a dimension of channels. Every other dimension
        of those, such as time, is kept, with one posterior at each place. The draws of two places
        are independent, although their data are not: do not average or subtract them.
    subjects : column, coordinate, dimension or vector, optional
        The subject of each row. ``pid`` is then the mean of the atoms in the population that the
        subjects come from, and ``pid_subject`` holds each subject's own posterior.
    measure : {"idep", "mmi", "broja"}, or a list of them
        A list adds the dimension ``measure``; the measures then share their draws. BROJA needs
        a target of numbers.
    draws : int
        The number of draws, all in one chain.
    covariates : column, or list of columns, optional
        Columns to condition on. Text and categorical columns get one mean for each level. With a
        class target they are taken out of the sources; in a table of categories they are strata.
        Make numeric codes categorical first.
    copula : bool
        Replace each column by its normal scores first. Tied values stay tied. With a class target
        the scores are normal within each class. This removes skew and the pull of outliers.
    autocorrelation : {"warn", "correct", "ignore"}
        What to do about rows that depend on their neighbours. ``"correct"`` estimates how many
        independent rows they are worth. It assumes stationary series. Independent rows that are
        sorted can set off the warning; pass ``"ignore"`` for those.
    groups : column, list of columns, or vector, optional
        The trial of each row. Autocorrelation is measured within trials only. Trials follow one
        another, or take turns row by row. Their means are not removed unless the column is in
        ``covariates`` too.
    calibrate : bool, optional
        ``False`` gives the plain conjugate posterior. The default is to calibrate unless there is a
        prior. Without ``prior_cov`` the prior is Jeffreys'.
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
        ``posterior["pid"]`` has dimensions (chain, draw, atom), with any that are kept before
        ``atom``. Each draw is a valid decomposition. The attribute ``estimator`` records the model
        that the kinds of column chose, and ``effective_rows`` how many independent rows the
        ``rows`` are worth.

    See Also
    --------
    lag_table : Lagged sources and targets.
    zero_probability : The probability that an atom is exactly zero.

    Notes
    -----
    Use equal-tailed intervals. Highest-density intervals were not checked, and suit these draws
    badly, since many are exactly zero.

    With a class target, no draw exceeds the entropy of the classes, and their names do not matter.
    When every column is categories, the covariates must be too, cells may be empty, and lagged
    columns such as those of `sequence_tuples` are corrected for autocorrelation without being
    asked.

    BROJA, ``prior_cov``, `lattice_test` and `zero_probability` need numbers throughout, and
    `pid_scan` needs sources of numbers. There, and in any mix that has no estimator, booleans and
    numeric categories are read as Gaussian numbers with a warning, and text is refused.

    A warning names a row that decides the result or is a class by itself, as a spreadsheet's total
    is, and a column that has exactly one value in many rows.

    In a recording, each kind of warning is given once, for one place that deserves it. Places are
    computed together, which is much faster than a loop unless the blocks have several columns. A
    prior, ``autocorrelation="correct"``, a table of categories, or a covariate that changes with
    time takes as long as a loop. The first long recording or scan compiles a kernel, which takes a
    few seconds.

    The limits are 600 columns, with at least 3 more rows than columns and covariates; 2,000
    covariate columns and levels; 32 classes; 10,000 cells in a table of categories with its
    covariates; a million draws; and 250 million numbers in the result.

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
    options = copula, autocorrelation, calibrate, prior_cov, prior_rows, subjects is not None
    asked, others = (
        _settings(measure, draws, units, *options),
        {"subjects": subjects, "groups": groups},
    )
    recording = read_recording(data, sample_dim, sources, target, covariates, others)
    route = choose_route(recording.roles, gaussian_only(asked.measures, asked.has_prior))
    study = draw_study(recording, route, {}, subjects, groups, asked, random_seed)
    attrs = {"rows": len(recording.roles.frame), "effective_rows": study.worth[0]}
    return _label(
        study, recording, measure, units, _describe(recording.roles, route, asked) | attrs
    )


def _settings(
    measure: str | Sequence[str],
    draws: int,
    units: str,
    copula: bool,
    autocorrelation: str,
    calibrate: bool | None,
    prior_cov: CovarianceLike | None,
    prior_rows: float | None,
    population: bool,
) -> Settings:
    nats_per(units)
    has_prior = prior_cov is not None or prior_rows is not None
    if calibrate and has_prior:
        raise ModelError("Calibration would undo the prior. Leave out one or the other.")
    calibrate = not has_prior if calibrate is None else calibrate
    measures, draws = read_measures(measure), read_draws(draws)
    return Settings(
        measures, draws, copula, autocorrelation, calibrate, prior_cov, prior_rows, population
    )


def _describe(roles: Roles, route: Route, asked: Settings) -> dict[str, Any]:
    given = {"covariates": ", ".join(map(str, roles.covariates))} if roles.covariates else {}
    return {
        **describe_blocks(roles.blocks),
        **given,
        "measure": ", ".join(asked.measures),
        "method": "calibrated" if asked.calibrate else "conjugate",
        "estimator": route,
    }


def _label(
    study: Study,
    recording: Recording,
    measure: str | Sequence[str],
    units: str,
    attrs: dict[str, Any],
    conditions: Sequence[Hashable] = (),
) -> xr.DataTree:
    """Return the draws of a study as one chain."""
    coords = {"condition": conditions, "subject": study.subjects, "atom": ATOMS}
    coords = {dim: labels for dim, labels in coords.items() if labels}
    last = ["atom"] if isinstance(measure, str) else ["measure", "atom"]
    coords["measure"] = read_measures(measure)
    recording.refuse_dims("chain", "draw", *coords)
    sizes = {dim: len(labels) for dim, labels in coords.items()} | recording.sizes
    variables, dims = {}, {}
    for suffix, atoms, own in (("", study.atoms, []), ("_subject", study.each, ["subject"])):
        if atoms is not None:
            atoms /= nats_per(units)
            found = {"pid": (atoms, ["condition"] if conditions else [])}
            if conditions:
                found["difference"] = atoms[:, 0] - atoms[:, 1], []
            for name, (values, lead) in found.items():
                dims[name + suffix] = kept = [*lead, *own, *recording.sizes, *last]
                variables[name + suffix] = values.reshape(1, len(values), *(sizes[d] for d in kept))
    idata = make_datatree(variables, dims=dims, coords=coords, attrs=attrs)
    if recording.coords:
        idata["posterior"].coords.update(recording.coords)
    for name in variables:
        idata["posterior"].variables[name].attrs["units"] = units
    return idata


def pid_difference(
    data: TableLike,
    *,
    condition: ColumnLike,
    sources: Sources,
    target: LabelsLike,
    contrast: Sequence[Hashable] | None = None,
    sample_dim: Hashable = None,
    subjects: GroupsLike = None,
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

    The two sets of rows are taken to be independent samples, unless ``subjects`` pairs them. Each
    is calibrated by itself, so conditions of unequal size do not differ merely through their bias.

    Parameters
    ----------
    data : table
        The rows of both conditions.
    condition : column or vector
        The condition of each row.
    contrast : pair of levels, optional
        ``(a, b)`` gives a minus b. With exactly two levels, the default is the second minus the
        first, in sorted or categorical order.
    subjects : column, coordinate, dimension or vector, optional
        The subject of each row. Every subject needs both conditions. ``difference`` is then the
        population's mean difference, and ``difference_subject`` each subject's.
    sources, target, sample_dim, measure, draws, covariates, copula, autocorrelation, groups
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
    options = copula, autocorrelation, calibrate, prior_cov, prior_rows, subjects is not None
    asked = _settings(measure, draws, units, *options)
    others = {"condition": condition, "subjects": subjects, "groups": groups}
    recording = read_recording(data, sample_dim, sources, target, covariates, others)
    roles, frame = recording.roles, recording.roles.frame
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
    members = {level: codes == levels.index(level) for level in pair}
    used = roles.subset(members[pair[0]] | members[pair[1]])
    route = choose_route(used, gaussian_only(asked.measures, asked.has_prior))
    study = draw_study(recording, route, members, subjects, groups, asked, random_seed)
    attrs = _describe(roles, route, asked) | {
        "rows": [int(rows.sum()) for rows in members.values()],
        "effective_rows": study.worth,
        "contrast": f"{pair[0]} - {pair[1]}",
    }
    return _label(study, recording, measure, units, attrs, pair)
