"""Transfer entropy: what one series' past tells of another, beyond that one's own past.

It is a conditional information of lagged columns (Schreiber, 2000), so the draws come from the
engine of `information_posterior`. This module allows for `drift`, chooses the lags and lays out the
columns. Lagged arrays are ``(series, lag, row)``, where lag 0 is the present.

The engine's splines would have too many parameters for a long past of measurements, so that gets an
additive model. The curve of the target along its conditions is one more condition. The source is
also *folded*, and its folded past joins the plain one in the pairs where that helps.
"""

from collections.abc import Hashable, Sequence
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtri, ndtr

from pm_gaussdep._shared.containers import read_observations, read_table
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import as_labels, join_labels, storable_labels
from pm_gaussdep._shared.lags import lag_name, read_series, with_lags
from pm_gaussdep._shared.limits import Limit, check_count
from pm_gaussdep._shared.linalg import refuse_constant
from pm_gaussdep._shared.results import make_datatree, nats_per
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import (
    Flags,
    Floats,
    GroupsLike,
    Ints,
    LabelsLike,
    RandomSeed,
    TableLike,
)
from pm_gaussdep._shared.units import FEWEST, Units
from pm_gaussdep.decomposition import drift, roles
from pm_gaussdep.decomposition.cells import distinct
from pm_gaussdep.decomposition.covariance import HasCovariance, read_covariance
from pm_gaussdep.decomposition.curves import residuals
from pm_gaussdep.decomposition.posterior import draw_informations
from pm_gaussdep.decomposition.sample import MOST_LEVELS, normal_scores, standardise

#: The most lags that are tried.
_MOST = 20
#: A series is tried as it is, and folded once, twice and three times.
_FORMS = 4
#: The chances of taking more lags than are needed, of the targets' own past and of the sources'.
#: Too few of the first invent a transfer, while a source's lag that chance selects does too.
_OWN_LEVEL, _SOURCE_LEVEL = 0.05, 0.01


def transfer_entropy(
    data: TableLike | HasCovariance,
    *,
    source: LabelsLike = None,
    target: LabelsLike = None,
    given: LabelsLike = None,
    lags: int | None = None,
    groups: GroupsLike = None,
    detrend: bool = True,
    copula: bool = True,
    draws: int = 1000,
    units: str = "bits",
    random_seed: RandomSeed = None,
) -> xr.DataTree:
    """Draw from the posterior of the transfer entropy, for one pair of series or for all.

    It is the information that the source's past gives about the target's next value, given the
    target's own past. For normal series it is half of Granger's causality.

    Parameters
    ----------
    data : table, array of trials × channels × time, or SEM
        A table has a column for each series, of measurements, counts or categories. Its rows are in
        time order, or have [dates](practical.md#dates). A missing cell ends a track. A DataArray
        whose dimensions are ``trial``, ``channel`` and ``time`` may have them in any order. A SEM
        must have lags, and gives the exact value of each draw.
    source, target : label or list of labels, optional
        Each source is paired with each target. The default is every column of numbers with no
        other role, and those of categories too if there is no pair without them.
    given : label or list of labels, optional
        Series whose past is conditioned on too, such as a common driver.
    lags : int, optional
        How many steps of every past to use. By default the data choose, up to 20.
    groups : label, list of labels or vector, optional
        The trial of each row. Ten or more set the uncertainty.
    detrend : bool
        Whether to allow for slow trends, for the response that ten or more trials share, and
        for each trial's own level. Any of these in two series would pass for a transfer.
    copula : bool
        Whether to replace measurements by normal scores, which removes the pull of outliers.
    draws, units, random_seed
        As in `pid_posterior`.

    Returns
    -------
    DataTree
        ``posterior["transfer_entropy"]``, with the dimensions ``source`` and ``target`` unless one
        label was given, and NaN where they are the same. Its attributes ``source_lags`` and
        ``target_lags`` report the lags, which all pairs share; ``given`` takes the target's.

    See Also
    --------
    plot_transfer_entropy

    Examples
    --------
    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> a, noise = np.random.default_rng(0).normal(size=(2, 1000))
    >>> flow = gd.transfer_entropy({"a": a, "b": np.roll(a, 3) + noise}, random_seed=0).posterior
    >>> flow.attrs["source_lags"]
    3
    >>> flow["transfer_entropy"].median(["chain", "draw"]).to_numpy().round(1)
    array([[nan, 0.5],
           [0. , nan]])
    """
    lags = None if lags is None else check_count("lags", lags, 1, Limit.COLUMNS)
    sides = {"source": source, "target": target}
    if isinstance(data, HasCovariance):
        every = known = list(data.nodes)
        find = partial(roles.find_variables, known=known, what="The SEM")
    else:
        table, groups = _read_table(data, groups)
        known, find = list(table.labels), partial(roles.find_columns, table)
        every = [] if source is not None and target is not None else _every_series(table, groups)
    [held] = find({"given": given})
    ends = {
        role: [k for k in every if k not in held]
        if named is None
        else find({role: named, "given": held})[0]
        for role, named in sides.items()
    }
    labels = list(dict.fromkeys([*held, *ends["source"], *ends["target"]]))
    Limit.SERIES.check(len(labels), "Each column is a series, and each row a time.")
    at = {label: position for position, label in enumerate(labels)}
    grid = np.array([[(at[s], at[t]) for t in ends["target"]] for s in ends["source"]], int)
    if not grid.size or not (distinct := grid[..., 0] != grid[..., 1]).any():
        raise ModelError(
            f"Transfer needs two different series, and has only {join_labels(labels)}."
        )

    if isinstance(data, HasCovariance):
        found, batch, attrs = _of_model(data, labels, grid[distinct], len(held), lags)
    else:
        options = {"copula": copula, "draws": draws, "random_seed": random_seed}
        series = _Series(table, labels, groups, detrend)
        found, attrs = series.transfer(grid[distinct], len(held), lags, **options)
        batch = {}
    values = np.full((*found.shape[:-1], *distinct.shape), np.nan)
    values[..., distinct] = found / nats_per(units)
    several = {
        role: storable_labels(own)
        for (role, own), named in zip(ends.items(), sides.values(), strict=True)
        if named is None or as_labels(named, known) != [named]
    }
    attrs |= {role: str(own[0]) for role, own in ends.items() if role not in several}
    attrs |= {"given": ", ".join(map(str, held))} if held else {}
    name, coords = "transfer_entropy", batch | several
    values = values.reshape(*found.shape[:2], *map(len, coords.values()))
    idata = make_datatree({name: values}, dims={name: list(coords)}, coords=coords, attrs=attrs)
    idata["posterior"].variables[name].attrs["units"] = units
    return idata


def _read_table(data: Any, groups: GroupsLike) -> tuple[Table, GroupsLike]:
    """Return a table and its trials. A recording's trials are laid end to end."""
    if len(getattr(data, "shape", ())) != 3:
        return read_observations(data), groups
    if groups is not None:
        raise ModelError("The first dimension of a recording holds its trials. Leave out groups=.")
    data = data if isinstance(data, xr.DataArray) else xr.DataArray(data)
    named = {dim: [dim] * (dim in data.dims) for dim in ("trial", "time")}
    data = data.transpose(*named["trial"], ..., *named["time"])
    (trials, channels, steps), time = data.shape, data.get_index(data.dims[2])
    time = pd.to_timedelta(time, "s") if time.dtype.kind in "iuf" else time
    cells, index = data.to_numpy().mT.reshape(-1, channels), time[np.tile(range(steps), trials)]
    frame = pd.DataFrame(cells, index, data.get_index(data.dims[1]))
    return read_table(frame), np.repeat(np.arange(trials), steps)


def _every_series(table: Table, groups: GroupsLike) -> list[Hashable]:
    """Return the columns of numbers, and those of categories too if that gives no pair."""
    every = roles.other_columns(table, (), groups, categories=True)
    numbers = [label for label in every if table[label].kind != "categories"]
    return numbers if len(numbers) > 1 else every


class _Series:
    """The columns ``(series, row)`` of complete rows, track by track.

    ``raw`` holds them as they came, and ``values`` has the measurements less their courses.
    """

    def __init__(
        self, table: Table, labels: list[Hashable], groups: GroupsLike, detrend: bool
    ) -> None:
        tracks = read_series(table, groups)
        self.labels = labels
        table.positions(labels)
        self.declared = np.array([table[k].kind in ("categories", "booleans") for k in labels])
        cells = [
            np.where(table[k].missing, np.nan, pd.factorize(table[k].cells)[0])
            if declared
            else table[k].numbers()
            for k, declared in zip(labels, self.declared, strict=True)
        ]
        values = np.array(cells)[:, tracks.rows]
        whole = ~np.isnan(values).any(axis=0)
        table.check_no_empty_rows(tracks.rows[~whole], only_warn=True)
        self.track = np.cumsum(~whole | (np.diff(tracks.track, prepend=-1) > 0))[whole]
        self.raw, self.trial = values[:, whole], tracks.group[whole]
        with_lags(self.track, 1)
        self.levels = np.array([len(np.unique(own)) for own in self.raw])
        refuse_constant([labels[k] for k in np.flatnonzero(self.levels == 1)])
        self.course = drift.Course(self.raw, tracks, whole) if detrend else np.zeros_like
        self.measured = ~self.declared & (self.levels > MOST_LEVELS)
        self.values = self.raw - self.course(self.raw) * self.measured[:, None]
        if (lost := self.values.std(axis=1) < 1e-9 * self.raw.std(axis=1)).any():
            raise DataError(
                f"{join_labels(labels[k] for k in np.flatnonzero(lost))} is all trend, or the same "
                "in every trial. Drop a clock; for a stimulus, pass detrend=False."
            )

    def longest_lag(self, pairs: Ints, given: int) -> int:
        """Return the last lag that is worth trying, for so many rows and such tracks."""
        rows, lengths = len(self.track), np.unique(self.track, return_counts=True)[1]
        most = min(rows ** (1 / 3), lengths @ lengths / rows / 3, rows / 10 / (given + 2), _MOST)
        if self.declared.any():  # each lag of a category multiplies the cells
            each = np.log(np.where(self.declared, self.levels, 1))
            most = min(
                most, np.log(rows / FEWEST) / (each[:given].sum() + each[pairs].sum(1).max())
            )
        return max(int(most), 1)

    def search(self, pairs: Ints, given: int, most: int) -> Flags:
        """Tell which lags add to some prediction: ``(sources or the rest, pair, lag, form)``.

        Each is tested given the earlier ones, and the last that adds is kept (Ng and Perron, 1995).
        """
        now, lags = with_lags(self.track, most), np.arange(most + 1)[:, None]
        size, remedy = _FORMS * len(self.labels) * len(lags), "Use fewer series or lags."
        Limit.ARRAY.check(size * max(size, len(now) // _FORMS), remedy, "lagged cells")
        # A category counts by its commonest level, since its codes have no order.
        numbers = self.values.copy()
        for at in np.flatnonzero(self.declared):
            numbers[at] = numbers[at] == np.bincount(numbers[at].astype(int)).argmax()
        scores = standardise(normal_scores(_folds(numbers, _FORMS)))[0]
        scores -= self.course(scores)
        parts = (scores[:, own - lags].reshape(size, -1) for own in np.array_split(now, _FORMS))
        # The ridge lets the engine, and not this search, name any columns that are collinear.
        cov = sum(own @ own.T for own in parts) / len(now) + 1e-9 * np.eye(size)
        forms = range(0, len(scores), len(numbers))
        gains = np.array([_gains(cov, s, t, given, most, forms) for s, t in pairs])
        taken = self.course(np.random.default_rng(0).normal(size=scores[:1].shape)).var()
        gains *= 2 * (len(now) * (1 - taken) - gains.shape[1])  # the degrees of freedom
        own, theirs = np.split(gains.reshape(len(pairs), -1, _FORMS), [-most], axis=1)
        own = own.reshape(len(pairs), most, -1, _FORMS).sum(axis=2)
        folded = [_SOURCE_LEVEL / (_FORMS - 1)] * (_FORMS - 1)  # the folds share one chance
        theirs = theirs > chdtri(1, np.r_[_SOURCE_LEVEL, folded] / most / len(pairs))
        own = own > chdtri(given + 1, np.r_[_OWN_LEVEL, folded] / most / len(set(pairs[:, 1])))
        return np.array([theirs, own])

    def stages(self, pairs: Ints, given: int, now: Ints, back: int) -> dict[str, Any]:
        """Return each pair's `drift.stages`, by the shares of levels, or the mean and the size."""
        courses = []
        for raw, left, declared in zip(self.raw, self.values, self.declared, strict=True):
            features = (
                raw == np.unique(raw)[:, None] if declared else [raw, _folds(left[None], 2)[1]]
            )
            courses.append(self.course(standardise(normal_scores(np.array(features, float)))[0]))
        each = (drift.stages([courses[k] for k in np.r_[:given, own]], now, back) for own in pairs)
        return {f"stage of drift {number}": pd.Categorical(own) for number, own in enumerate(each)}

    def transfer(
        self, pairs: Ints, given: int, lags: int | None, **options: Any
    ) -> tuple[Floats, dict[str, Any]]:
        """Return draws ``(chain, draw, pair)`` in nats, and what the result records."""
        adds = self.search(pairs, given, lags or self.longest_lag(pairs, given))
        far, back = (lags or int(np.nonzero(each)[1].max(initial=0)) + 1 for each in adds)
        now = with_lags(self.track, back := max(far, back))
        additive = back > 1 and bool(self.measured.all())
        folds = (adds[0].any(axis=1) * range(_FORMS)).max(axis=1, keepdims=True) * additive
        names = [f"{k}, fold {n}" if n else k for n in range(folds.max() + 1) for k in self.labels]
        series = zip(names, _folds(self.values, folds.max() + 1), cycle(self.declared))
        columns = {
            lag_name(name, lag): pd.Categorical(own[now - lag]) if declared else own[now - lag]
            for name, own, declared in series
            for lag in range(back + 1)
        }
        forms = np.arange(0, len(names), len(self.labels))
        sources = np.array([_past(own + forms, far, back) for own in pairs[:, 0]])
        # A fold that a pair does not need is a column of zeros, which a scan may have.
        sources[np.tile(range(len(forms)), far) > folds], columns["no fold"] = len(columns), 0 * now
        conditions = np.array([_past(np.r_[own, :given], back, back) for own in pairs[:, 1]])
        targets = pairs[:, 1:] * (back + 1)
        if additive:
            extra, which = _own_curves([*columns.values()], np.hstack([targets, conditions]))
        else:
            extra, which = self.stages(pairs, given, now, back), np.arange(len(pairs))
        if any(len(pd.unique(own)) > 1 for own in extra.values()):
            conditions = np.column_stack([conditions, len(columns) + which])
        table, blocks = read_table(columns | extra), [sources, sources[:, :0], targets, conditions]
        # Given enough of the past, what is left of each row is new, so rows count as independent.
        systems = roles.Systems(
            table,
            [[table.labels[k] for k in block[0]] for block in blocks],
            np.hstack(blocks),
            groups=self.trial[now] if self.trial.any() else None,
            copula=options.pop("copula"),
            curves=not additive,
            autocorrelation="ignore",
            scanned=additive,
            dims={"pair": len(pairs)},
        )
        found = draw_informations(systems, **options)
        attrs: dict[str, Any] = {"source_lags": far, "target_lags": back, "rows": len(now)}
        attrs["estimator"] = found.attrs["estimator"] + ", with folded pasts" * bool(folds.any())
        return found["information"].to_numpy(), attrs


def _folds(values: Floats, forms: int) -> Floats:
    """Stack the series, and then cosines of their ranks that turn once, twice and so on."""
    ranks = ndtr(normal_scores(values))
    return np.vstack([values, *(np.cos(np.pi * k * ranks) for k in range(2, forms + 1))])


def _own_curves(columns: list[Any], chosen: Ints) -> tuple[dict[str, Any], Ints]:
    """Return each target's curve along its conditions, or else zeros, and which is each pair's.

    ``chosen`` lists each pair's target and conditions. A source that is related to those would
    stand in for any curve that they miss.
    """
    (keys, which), curves = distinct(chosen), []
    for key in keys:
        scores = standardise(normal_scores(np.array([columns[k] for k in key])))[0]
        alike = Units(np.zeros(scores.shape[1], dtype=np.int64), "groups")
        bent, left, _ = residuals(scores[:1], alike, scores[1:], len(keys))
        curves.append((scores[0] - left[0]) * bent[0])
    return {f"curve along the past {number}": own for number, own in enumerate(curves)}, which


def _past(series: Ints, lags: int, back: int) -> Ints:
    """Return where so many ``lags`` of some series are, lag by lag, if each has ``back`` in all."""
    return (np.ravel(series) * (back + 1) + np.arange(1, lags + 1)[:, None]).ravel()


def _gains(
    cov: Floats, source: int, target: int, given: int, lags: int, forms: Sequence[int] = (0,)
) -> Floats:
    """Return the nats that each condition adds about the target if normal, and then the source.

    ``forms`` says where each form of the series begins among all.
    """
    pasts = (_past(np.add.outer(own, forms), lags, lags) for own in (np.r_[target, :given], source))
    order = np.r_[*pasts, target * (lags + 1)]
    parts = np.linalg.cholesky(cov[..., order[:, None], order])[..., -1, :] ** 2
    return -np.diff(np.log(parts[..., ::-1].cumsum(axis=-1)[..., ::-1])) / 2


def _of_model(
    sem: HasCovariance, labels: Sequence[Hashable], pairs: Ints, given: int, lags: int | None
) -> tuple[Floats, dict[str, Any], dict[str, Any]]:
    """Return a model's values ``(chain, draw, ..., pair)`` in nats, its other axes, and the lags.

    A part of an autoregression remembers further back than the whole. So the autocovariances are
    carried on by the equations of Yule and Walker, to 20 lags more than the model has.
    """
    found, size = read_covariance(sem), len(sem.nodes)
    if not isinstance(state := found.values, np.ndarray) or state.shape[-1] == size:
        raise ModelError(
            "This needs a SEM of numbers whose network has lags=, as from gd.SEM.from_posterior. "
            "In a model, use gd.conditional_information(sem, 'a[t-1]', 'b', 'b[t-1]')."
        )
    order, lost = state.shape[-1] // size - 1, np.isnan(state[..., :1, :1])
    state, lags = np.where(lost, np.eye(state.shape[-1]), state), lags or order + _MOST
    weights = np.linalg.solve(state[..., size:, size:], state[..., size:, :size]).mT
    moments = np.split(state[..., :size, :], order + 1, axis=-1)
    while len(moments) <= lags:
        moments.append(weights @ np.concatenate(moments[: -order - 1 : -1], axis=-2))
    both = np.stack([*(k.mT for k in moments[lags:0:-1]), *moments[: lags + 1]], axis=-1)
    node, step = np.divmod(np.arange((given + 2) * (lags + 1)), lags + 1)
    Limit.RESULT.check(lost.size * len(node) ** 2, "Use fewer draws or lags.")
    nodes, values = np.array([list(sem.nodes).index(label) for label in labels]), []
    for pair in pairs:
        own = nodes[np.r_[:given, pair]][node]
        cov = both[..., own[:, None], own, lags + step - step[:, None]]
        values.append(_gains(cov, given, given + 1, given, lags)[..., -lags:].sum(axis=-1))
    dims = (*(found.dims or ()), "pair")
    draws = xr.DataArray(np.where(lost[..., 0], np.nan, np.stack(values, -1)), found.coords, dims)
    draws = draws.expand_dims([dim for dim in ("chain", "draw") if dim not in dims])
    draws = draws.transpose("chain", "draw", ...)
    others = {str(dim): draws[dim].values.tolist() for dim in draws.dims[2:-1]}
    return draws.to_numpy(), others, {"source_lags": lags, "target_lags": lags}
