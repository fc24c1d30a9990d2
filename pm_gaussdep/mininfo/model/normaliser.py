"""The one normaliser of each table, which is tabulated when it is first needed."""

import weakref
from functools import cached_property

from pm_gaussdep.mininfo.core.arrangements import Table
from pm_gaussdep.mininfo.core.tabulation import Tabulation, seeded_tabulation

#: Compiled code holds only a fingerprint. The Ops in a graph keep the normalisers alive.
LIVING: weakref.WeakValueDictionary[int, "Normaliser"] = weakref.WeakValueDictionary()


def normaliser_of(table: Table) -> "Normaliser":
    """Return the one normaliser for a table's contents."""
    return LIVING.setdefault(table.fingerprint, Normaliser(table))


class Normaliser:
    """A table, with its Ψ once that has been needed."""

    def __init__(self, table: Table) -> None:
        self.table = table

    def __reduce__(self) -> tuple[object, ...]:
        return normaliser_of, (self.table,), vars(self)

    @cached_property
    def tabulation(self) -> Tabulation:
        """Ψ, relative to the observed sums and to Ψ(0)."""
        return seeded_tabulation(self.table)
