"""One posterior for each kind of table: all numbers, a class as the target, all categories."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.types import Floats, GroupsLike
from pm_gaussdep.decomposition.core import calibration, categorical
from pm_gaussdep.decomposition.core import linalg as la
from pm_gaussdep.decomposition.core.atoms import Sizes, clean_atoms
from pm_gaussdep.decomposition.core.mixtures import Classes
from pm_gaussdep.decomposition.core.recordings import population
from pm_gaussdep.decomposition.inputs import classes, counts, reliability
from pm_gaussdep.decomposition.inputs.covariance import CovarianceLike, read_covariance
from pm_gaussdep.decomposition.inputs.factoring import select
from pm_gaussdep.decomposition.inputs.routes import Roles, Route
from pm_gaussdep.decomposition.inputs.sample import Sample, read_sample

#: Draws of a class target that are made, and that are calibrated, at one time.
_DRAWN, _CALIBRATED = 2**18, 2**13


class Drawn(NamedTuple):
    """The posterior of one table."""

    atoms: Floats  #: ``(draw, measure, atom)``, in nats
    worth: float  #: the number of independent rows behind them
    corners: Floats  #: what a subject tells its population; empty unless that was asked for


@dataclass(frozen=True)
class Settings:
    """The checked options of a posterior."""

    measures: list[str]
    draws: int
    copula: bool
    autocorrelation: str
    calibrate: bool
    prior_cov: CovarianceLike | None = None
    prior_rows: float | None = None
    population: bool = False

    @property
    def has_prior(self) -> bool:
        """Whether any part of a prior was given."""
        return self.prior_cov is not None or self.prior_rows is not None


def _gaussian(roles: Roles, groups: GroupsLike, asked: Settings, rng: np.random.Generator) -> Drawn:
    sample = read_sample(roles, asked.copula, groups)
    degrees, sizes = reliability.degrees_of(sample, asked.autocorrelation), sample.sizes
    factor, worth, corners = sample.factor, float(degrees.spread + 1), np.empty(0)
    if asked.calibrate:
        reliability.warn_if_unverified(sample.columns, sizes, degrees.spread, asked.copula)
    elif asked.has_prior:
        factor, dof = _with_prior(sample, degrees.spread, asked.prior_cov, asked.prior_rows)
        degrees = calibration.Degrees.independent(dof)
    if asked.population:
        corners = population.gaussian_corners(factor, sizes, degrees, asked.measures, rng)
    return Drawn(gaussian_draws(factor, sizes, degrees, asked, rng), worth, corners)


def gaussian_draws(
    factor: Floats,
    sizes: Sizes,
    degrees: calibration.Degrees,
    asked: Settings,
    rng: np.random.Generator,
) -> Floats:
    """Return the draws ``(draw, measure, atom)`` of one Gaussian system."""
    measures, draws = asked.measures, asked.draws
    if asked.calibrate:
        return calibration.calibrated_atoms(factor, sizes, degrees, measures, draws, rng)
    broja = "broja" in measures
    found = calibration.conjugate(factor, sizes, degrees.spread, draws, rng, broja=broja)
    found = calibration.unpair(found, draws, rng)
    return calibration.atoms_of_coordinates(found, measures, sizes[2])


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


def _classes(roles: Roles, groups: GroupsLike, asked: Settings, rng: np.random.Generator) -> Drawn:
    sample, columns = classes.read_class_sample(roles, asked.copula, groups)
    target = classes.allow_for_order(columns, sample.sizes, asked.autocorrelation)
    classes.warn_of_model(columns, roles, asked.copula, np.arange(len(roles.sources))[None])
    if asked.calibrate:
        left = classes.left_by_sources(sample.factor[None], sample.sizes, target)
        classes.warn_if_unverified(target, sample.sizes, asked.measures, left)
    (atoms,) = class_draws(sample.factor[None], sample.sizes, target, asked, rng)
    corners = np.empty(0)
    if asked.population:
        corners = population.class_corners(sample.factor, sample.sizes, target, asked.measures, rng)
    atoms = np.moveaxis(calibration.unpair(atoms, asked.draws, rng), -1, 0)
    return Drawn(atoms, len(roles.frame) * target.worth, corners)


def class_draws(
    factors: Floats, sizes: Sizes, target: Classes, asked: Settings, rng: np.random.Generator
) -> Iterator[Floats]:
    """Yield the draws ``(measure, atom, draw)`` of each system, still in mirrored pairs."""
    draws = max(asked.draws, calibration.LEAST_DRAWS)
    long, short = _DRAWN // draws + 1, _CALIBRATED // draws + 1
    for run in np.split(factors, range(long, len(factors), long)):
        found = categorical.draw_classes(run, sizes, target, draws, rng)
        for part in (slice(start, start + short) for start in range(0, len(run), short)):
            some = found._replace(draws=found.draws[:, part], estimate=found.estimate[:, part])
            if asked.calibrate:
                informations = categorical.calibrate_classes(some, rng)
            else:
                informations = categorical.class_informations(some)
            yield from np.moveaxis(clean_atoms(informations, asked.measures), 1, -1)


def _categories(
    roles: Roles, groups: GroupsLike, asked: Settings, rng: np.random.Generator
) -> Drawn:
    sample = counts.read_counts(roles, groups)
    worth = counts.worth_of_counts(sample, roles, asked.autocorrelation)
    found = categorical.draw_tables(
        sample.table, worth, max(asked.draws, calibration.LEAST_DRAWS), rng
    )
    if asked.calibrate:
        counts.warn_if_sparse(sample, worth)
        informations = categorical.calibrate_tables(found, rng)
    else:
        informations = categorical.table_draw_informations(found)
    atoms = clean_atoms(informations, asked.measures)
    corners = population.table_corners(atoms) if asked.population else np.empty(0)
    return Drawn(
        atoms[rng.permutation(len(atoms))[: asked.draws]], len(roles.frame) * worth, corners
    )


ESTIMATORS: dict[Route, Callable[[Roles, GroupsLike, Settings, np.random.Generator], Drawn]] = {
    "gaussian": _gaussian,
    "classes": _classes,
    "categories": _categories,
}
