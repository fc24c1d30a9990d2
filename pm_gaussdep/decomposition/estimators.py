"""One posterior for each kind of table: all numbers, a class as the target, all categories."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import numpy as np

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.types import Floats, GroupsLike
from pm_gaussdep.decomposition.core import calibration, categorical
from pm_gaussdep.decomposition.core import linalg as la
from pm_gaussdep.decomposition.core.atoms import clean_atoms
from pm_gaussdep.decomposition.inputs import classes, counts, reliability
from pm_gaussdep.decomposition.inputs.covariance import CovarianceLike, read_covariance
from pm_gaussdep.decomposition.inputs.factoring import select
from pm_gaussdep.decomposition.inputs.routes import Roles, Route
from pm_gaussdep.decomposition.inputs.sample import Sample, read_sample

#: Atoms ``(draw, measure, atom)`` in nats, and the number of independent rows behind them.
type Drawn = tuple[Floats, float]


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

    @property
    def has_prior(self) -> bool:
        """Whether any part of a prior was given."""
        return self.prior_cov is not None or self.prior_rows is not None


def _gaussian(roles: Roles, groups: GroupsLike, asked: Settings, rng: np.random.Generator) -> Drawn:
    sample, measures, draws = read_sample(roles, asked.copula, groups), asked.measures, asked.draws
    degrees, sizes = reliability.degrees_of(sample, asked.autocorrelation), sample.sizes
    factor, dof = sample.factor, degrees.spread
    if asked.calibrate:
        reliability.warn_if_unverified(sample.columns, sizes, dof, asked.copula)
        return calibration.calibrated_atoms(factor, sizes, degrees, measures, draws, rng), float(
            dof + 1
        )
    if asked.has_prior:
        factor, dof = _with_prior(sample, dof, asked.prior_cov, asked.prior_rows)
    found = calibration.conjugate(factor, sizes, dof, draws, rng, broja="broja" in measures)
    found = calibration.unpair(found, draws, rng)
    return calibration.atoms_of_coordinates(found, measures, sizes[2]), float(degrees.spread + 1)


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
    draws = max(asked.draws, calibration.LEAST_DRAWS)
    found = categorical.draw_classes(sample.factor, sample.sizes, target, draws, rng)
    if asked.calibrate:
        classes.warn_if_unverified(target, sample.sizes)
        informations = categorical.calibrate_classes(found, rng)
    else:
        informations = categorical.class_informations(found)
    atoms = clean_atoms(informations, asked.measures)
    return rng.permutation(atoms)[: asked.draws], len(roles.frame) * target.worth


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
    return rng.permutation(atoms)[: asked.draws], len(roles.frame) * worth


ESTIMATORS: dict[Route, Callable[[Roles, GroupsLike, Settings, np.random.Generator], Drawn]] = {
    "gaussian": _gaussian,
    "classes": _classes,
    "categories": _categories,
}
