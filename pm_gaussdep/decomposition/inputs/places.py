"""The checked columns of every place of a recording, read at once.

Each check screens all the places with arrays, allowing for their number. The reader of single
tables then looks at the worst of them, and words the message.
"""

from dataclasses import dataclass, replace

import numpy as np

from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.influence import most_influential
from pm_gaussdep._shared.tables.rows import warn_of_constant_cells
from pm_gaussdep._shared.types import Flags, Floats, GroupsLike
from pm_gaussdep.decomposition.core import linalg as la
from pm_gaussdep.decomposition.core import serial
from pm_gaussdep.decomposition.core.pvalues import unequal_covariances
from pm_gaussdep.decomposition.core.transforms import mixture_scores, normal_scores, standardise
from pm_gaussdep.decomposition.inputs import classes, reliability
from pm_gaussdep.decomposition.inputs.recording import Notes, Recording
from pm_gaussdep.decomposition.inputs.routes import Route
from pm_gaussdep.decomposition.inputs.sample import (
    DETERMINED,
    Columns,
    Sample,
    read_sample,
    warn_of_rows,
)

#: A channel is constant where its range is below this share of its largest: rounding is all it has.
_FLAT = 1e-11
#: Places whose covariances are compared at one time.
_RUN = 64


@dataclass(frozen=True)
class Places:
    """Arrays of shape ``(place, row, column)``, with the columns of `Sample`."""

    first: Sample  #: the first place
    target: classes.ClassColumns | None  #: the same, if the target is a class
    values: Floats
    within: Floats  #: the measured columns less their class means, if there are classes
    given: Floats  #: the measured columns as the data have them
    factor: Floats
    root: Floats  #: the factor of the correlations of ``within``

    def columns(self, place: int) -> Columns:
        """Return ``within`` at one place."""
        model = self.target.within if self.target else self.first.columns
        return replace(model, values=self.within[place], given=self.given[place])


def reads_at_once(recording: Recording, route: Route) -> bool:
    """Tell whether only measurements differ between places, so that `read_places` serves."""
    roles = recording.roles
    measured = roles.sources + (roles.blocks[2] if route == "gaussian" else [])
    varying = recording.varying.items()
    return route != "categories" and all(
        k in measured and v.dtype.kind in "biuf" for k, v in varying
    )


def refuse_flat_places(recording: Recording) -> None:
    """Name the places at which a channel has one value in every trial."""
    for label, values in recording.varying.items():
        if values.dtype.kind not in "biuf" or values.shape[1] < 3:
            continue
        ranges = values.max(axis=1).astype(float) - values.min(axis=1)
        if len(
            flat := np.flatnonzero(ranges <= _FLAT * ranges[np.isfinite(ranges)].max(initial=0))
        ):
            more = f" and at {len(flat) - 1} more places" if len(flat) > 1 else ""
            raise DataError(
                f"{recording.name(int(flat[0]))}{more}: {label!r} is constant over the trials, and "
                "carries no information. A baseline of one sample does this, as does padding or a "
                "dead channel. Leave out those places, with data.sel or data.drop_sel."
            )


def read_places(
    recording: Recording,
    route: Route,
    copula: bool,
    groups: GroupsLike,
    notes: Notes,
    *,
    mixture: bool = True,
) -> Places:
    """Return the prepared columns of every place, refusing what a table's reader would."""

    def read(place: int) -> tuple[Sample, classes.ClassColumns | None]:
        roles = recording.at(place)
        with notes.at(recording.name(place)):
            if route == "gaussian":
                return read_sample(roles, copula, groups, check=False), None
            return classes.read_class_sample(roles, copula, groups, check=False, mixture=mixture)

    def refuse(suspect: Flags) -> None:
        for place in np.flatnonzero(suspect).tolist():
            read(place)

    first, target = read(0)
    model, width = first.columns, first.columns.given.shape[1]
    given = np.empty((recording.places, width, len(model.values)))
    for k, label in enumerate(model.labels[:width]):
        given[:, k] = recording.varying.get(label, model.given[:, k])
    refuse(~np.isfinite(given).all(axis=(1, 2)))

    def factor_of(wide: Floats) -> tuple[Floats, Floats]:
        cube = wide.T.reshape(len(given), -1, len(wide)).mT
        factor = la.cholesky(cube.mT @ cube / len(wide))
        return cube, np.asarray(factor)

    def sound(factor: Floats) -> Flags:
        return (la.diagonal(factor) ** 2 > DETERMINED).all(axis=1)

    def less(wide: Floats, basis: Floats) -> Floats:
        left, scale = standardise(wide - (wide.T @ basis @ basis.T).T)
        refuse((scale**2 < DETERMINED).reshape(-1, width).any(axis=1))
        return left

    wide = given[..., model.rows].reshape(-1, len(model.rows)).T
    if copula:
        refuse(~sound(factor_of(standardise(wide)[0])[1]))
        wide = mixture_scores(wide, target.codes) if target and mixture else normal_scores(wide)
    wide = standardise(wide)[0]
    if model.covariates.size:
        wide = less(wide, model.covariates)
    within, root = factor_of(less(wide, target.within.covariates) if target else wide)
    refuse(~sound(root))
    values, factor = within, root
    if target:
        indicators = model.values[:, width:].T
        indicators = np.broadcast_to(indicators, (len(given), *indicators.shape))
        stacked = np.hstack([wide.T.reshape(given.shape), indicators])
        values, factor = factor_of(stacked.reshape(-1, len(wide)).T)
    return Places(first, target, values, within, given.mT, factor, root)


def warn_of_places(found: Places, recording: Recording, copula: bool, notes: Notes) -> None:
    """Warn of rows that are no observations, and of classes whose covariances differ."""
    rows, width = found.within.shape[1:]
    scores = np.linalg.inv(found.root * np.sqrt(rows)) @ found.within.mT
    place = int(np.einsum("pkn,pkn->pn", scores, scores).max(axis=1).argmax())
    columns = found.columns(place)
    leverage = 1 / rows + np.square(columns.covariates).sum(axis=1)
    if most_influential(scores[place].T, width, columns.dof, leverage, tests=notes.places):
        with notes.at(recording.name(place)):
            warn_of_rows(recording.roles, columns, found.root[place], copula)
    elif not copula:
        ordered = np.sort(found.given.mT)
        place = int((ordered[..., 4:] == ordered[..., :-4]).sum(axis=(1, 2)).argmax())
        with notes.at(recording.name(place)):
            index = recording.roles.frame.index
            warn_of_constant_cells(found.given[place], None, index, columns.labels)
    if not found.target:
        return
    with notes.at(recording.name()):
        classes.warn_of_lone_class(found.target, recording.roles)
    losses = []
    for run in np.split(found.within, range(_RUN, len(found.within), _RUN)):
        sets = np.arange(len(run) * width).reshape(-1, width)
        loss, p_values = unequal_covariances(run.mT.reshape(-1, rows).T, found.target.codes, sets)
        losses.append(loss * (p_values * notes.places < classes.CHANCE))
    if (loss := np.concatenate(losses)).max() > 0:
        place = int(loss.argmax())
        with notes.at(recording.name(place)):
            worst = replace(found.target, within=found.columns(place))
            classes.warn_of_covariances(worst, recording.roles, np.arange(width)[None])


def warn_of_order(
    found: Places, recording: Recording, notes: Notes, remedy: str | None = None
) -> None:
    """Warn if the trials are autocorrelated in two blocks at some place."""
    model, sizes, width = found.first.columns, found.first.sizes, found.within.shape[2]
    series = np.hstack([found.within.mT, found.values.mT[:, width:]])
    flagged = serial.autocorrelated_columns(series.reshape(-1, series.shape[2]).T, model.trials)[0]
    blocks = np.zeros((len(series), 3), dtype=bool)
    blocks[flagged // sum(sizes), np.repeat(range(3), sizes)[flagged % sum(sizes)]] = True
    for place in np.flatnonzero(blocks.sum(axis=1) > 1)[:1].tolist():
        with notes.at(recording.name(place)):
            columns = replace(model, values=series[place].T)
            reliability.check_autocorrelation(columns, sizes, "warn", remedy)


def warn_of_tails(found: Places, recording: Recording, copula: bool, notes: Notes) -> None:
    """Warn if the place with the heaviest tails is too far from normal for intervals."""
    place = int(np.square(np.square(found.within.mT)).sum(axis=2).max(axis=1).argmax())
    with notes.at(recording.name(place)):
        reliability.warn_if_heavy(found.columns(place), copula)
