"""What any posterior over graphs has, as arrays: the data, the prior and a sample."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.network.conditions import Condition, design_rows


class Experiment(NamedTuple):
    """Checked data, as arrays (row, node)."""

    values: Floats
    #: True where a cell was set.
    mask: Flags
    #: Non-zero where a node was shifted; different numbers mean different shifts.
    shifts: Floats
    #: Each row's group, from 0; all -1 if there are no groups.
    groups: Ints
    #: Which columns are inputs. These are set in every row, and have no parents.
    inputs: Flags

    @property
    def touched(self) -> Flags:
        """The cells of nodes that were set or shifted."""
        return (self.mask & ~self.inputs) | (self.shifts != 0)

    @property
    def chosen(self) -> Flags:
        """The cells of nodes that were set, and those of inputs that are not 0."""
        return self.mask & (~self.inputs | (self.values != 0))

    @property
    def treated(self) -> Flags:
        """The rows that have a target, or an input that is not 0."""
        return (self.chosen | self.touched).any(axis=1)

    def rows(self, kept: Flags) -> Self:
        """Return some of the rows."""
        values, mask, shifts, groups, inputs = self
        return type(self)(values[kept], mask[kept], shifts[kept], groups[kept], inputs)

    def canonical_order(self) -> Ints:
        """Order the nodes by the shape of their data, which units and labels do not change.

        Working in this order makes even the random parts of a result independent of the order
        in which the columns came.
        """
        centred = self.values - self.values.mean(axis=0)
        return np.argsort(np.log1p(centred**2 / centred.var(axis=0)).mean(axis=0), kind="stable")

    def take(self, order: Ints) -> Self:
        """Return the same data with the nodes in another order."""
        values, mask, shifts, groups, inputs = self
        return type(self)(values[:, order], mask[:, order], shifts[:, order], groups, inputs[order])


class Treatment(NamedTuple):
    """One entry of a design. Its targets include every input."""

    targets: Ints
    #: Shape ``(1, target)``, or ``(replicate, target)`` if the values differ by replicate.
    values: Floats
    replicates: int
    #: What is added to each column's equation, in its own units.
    shifts: Floats


def treatment_rows(design: Sequence[Treatment]) -> tuple[Flags, Floats, Floats]:
    """Return the mask, the values (0 where free) and the shifts, one row for each replicate."""
    shifts = np.repeat([t.shifts for t in design], [t.replicates for t in design], axis=0)
    return *design_rows([Condition(*t[:3]) for t in design], shifts.shape[1]), shifts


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
