"""A screen's sufficient statistics, and the linear model that turns them into mean responses.

A *condition* is a pattern of set and shifted nodes. A *perturbation* is a condition or an input. A
*treatment* is a condition, or none, with one combination of the inputs that have few levels.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from pm_gaussdep._shared.types import Floats, Ints

#: What a condition does to a node.
SET, SHIFTED = 1, 2
#: This share of a column's sum of squares is added to it where no prior is meant.
_FLAT = 1e-10


class Screen(NamedTuple):
    """Cross-products of the design D = [treatments, inputs, groups] and the data X.

    X is the readings less ``centre``, over ``scale``.
    """

    #: DᵀD, DᵀX and XᵀX.
    gram: Floats
    cross: Floats
    scatter: Floats
    centre: Floats
    scale: Floats
    #: Each treatment's condition, or -1.
    condition: Ints
    #: As (condition, node): SET, SHIFTED or 0.
    targets: NDArray[np.int8]
    n_inputs: int

    @property
    def counts(self) -> Floats:
        """The rows of each treatment."""
        return np.diag(self.gram)[: len(self.condition)]

    @property
    def treatments(self) -> Ints:
        """The columns of D that are treatments."""
        return np.arange(len(self.condition))

    @property
    def groups(self) -> Ints:
        """The columns of D that are groups."""
        return np.arange(len(self.condition) + self.n_inputs, len(self.gram))

    @property
    def perturbations(self) -> sparse.csr_array:
        """The sums of the columns of D that give each perturbation: (perturbation, column)."""
        treated, inputs = np.flatnonzero(self.condition >= 0), np.arange(self.n_inputs)
        rows = np.concatenate([self.condition[treated], len(self.targets) + inputs])
        columns = np.concatenate([treated, len(self.condition) + inputs])
        shape = len(self.targets) + self.n_inputs, len(self.gram)
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


class Nuisance:
    """The intercept and the random effects of groups and treatments, ready to be integrated out.

    Each effect's covariance is its variance times that of the noise. A treatment that is
    ``left_out`` has an effect with a flat prior, which takes its mean out of the likelihood.
    """

    def __init__(
        self,
        screen: Screen,
        group_variance: float,
        treatment_variance: float,
        left_out: Ints | None = None,
    ) -> None:
        ridge = np.full(len(screen.gram), np.inf)
        ridge[screen.groups] = 1 / group_variance if group_variance else np.inf
        ridge[screen.treatments] = 1 / treatment_variance if treatment_variance else np.inf
        if left_out is not None:
            ridge[left_out] = _FLAT * screen.counts[left_out]
        random, everything = np.flatnonzero(np.isfinite(ridge)), np.zeros((1, len(ridge)))
        everything[0, screen.treatments] = 1
        picks = sparse.vstack([everything, sparse.eye_array(len(ridge), format="csr")[random]])
        self._screen, self._picks = screen, sparse.csr_array(picks)
        self._overlap = self._picks @ screen.gram
        own = self._picks @ self._overlap.T + np.diag([0, *ridge[random]])
        self._factor = cho_factor(own)

    def absorb(self, products: Floats) -> Floats:
        """Return what is left of products DᵀA once the nuisance is integrated out."""
        return products - self._overlap.T @ cho_solve(self._factor, self._picks @ products)

    def responses(self) -> tuple[Floats, Floats]:
        """Return the responses as (perturbation, node), and their precision Λ."""
        screen, picks = self._screen, self._screen.perturbations
        products = (picks @ screen.gram).T
        design = picks @ self.absorb(products)
        design = (design + design.T) / 2 + _FLAT * np.diag(np.diag(picks @ products))
        return np.linalg.solve(design, picks @ self.absorb(screen.cross)), design

    def residual_products(self, means: Floats) -> Floats:
        """Return DᵀE, where E is what the mean responses leave of the data."""
        return self._screen.cross - (self._screen.perturbations @ self._screen.gram).T @ means

    def residual_scatter(self, means: Floats) -> Floats:
        """Return the cross-products of what the mean responses and the nuisance leave."""
        screen, left = self._screen, self.residual_products(means)
        explained = means.T @ (screen.perturbations @ (screen.cross + left))
        own = self._picks @ left
        scatter = screen.scatter - explained - own.T @ cho_solve(self._factor, own)
        return (scatter + scatter.T) / 2

    def baseline(self) -> tuple[Floats, Floats, float]:
        """Return b, a and v: given responses M, the intercept has mean b - a M and variance v S."""
        row = cho_solve(self._factor, np.eye(1, self._picks.shape[0])[0])
        shares = self._screen.perturbations @ (row @ self._overlap)
        return row @ (self._picks @ self._screen.cross), shares, float(row[0])
