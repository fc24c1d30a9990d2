"""What any posterior over graphs has, as arrays: the data, the prior and a sample."""

from typing import NamedTuple, Self

import numpy as np

from pm_gaussdep._shared.types import Flags, Floats, Ints


class Experiment(NamedTuple):
    """Checked data, as arrays (row, node)."""

    values: Floats
    #: True where a cell was set.
    mask: Flags
    #: Non-zero where a node was shifted; different numbers mean different shifts.
    shifts: Floats
    #: Each row's group, from 0; all -1 if there are no groups.
    groups: Ints

    @property
    def touched(self) -> Flags:
        """The cells that were set or shifted."""
        return self.mask | (self.shifts != 0)

    def canonical_order(self) -> Ints:
        """Order the nodes by the shape of their data, which units and labels do not change.

        Working in this order makes even the random parts of a result independent of the order
        in which the columns came.
        """
        centred = self.values - self.values.mean(axis=0)
        return np.argsort(np.log1p(centred**2 / centred.var(axis=0)).mean(axis=0), kind="stable")

    def take(self, order: Ints) -> Self:
        """Return the same data with the nodes in another order."""
        values, mask, shifts, groups = self
        return type(self)(values[:, order], mask[:, order], shifts[:, order], groups)


class Prior(NamedTuple):
    """A prior that multiplies over edges. In each table the row is the parent."""

    log_odds: Floats
    allowed: Flags
    required: Flags
    max_parents: int

    def take(self, order: Ints) -> Self:
        """Return the same prior with the nodes in another order."""
        (log_odds, allowed, required, most), pairs = self, np.ix_(order, order)
        return type(self)(log_odds[pairs], allowed[pairs], required[pairs], most)


class Sample(NamedTuple):
    """Graphs (chain, draw, parent, child), with what is known of their distribution."""

    graphs: Flags
    log_scores: Floats
    edge_probability: Floats
    ancestor_probability: Floats
    edge_mcse: Floats
    r_hat: float
    ess: float
