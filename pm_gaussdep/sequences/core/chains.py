"""What a table of transition probabilities implies, for numbers or tensors. In nats."""

from functools import cached_property

import numpy as np

from pm_gaussdep._shared.arrays import backend
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.types import Array
from pm_gaussdep.sequences.core.counts import Entropies, entropy, ratio

MAX_STATIONARY_PASTS = 1024


def order_of(pasts: int, states: int) -> int:
    """Return how many events make a past, in a table of ``pasts`` rows and ``states`` columns."""
    if states < 2:
        raise ModelError(
            "transition must have a column for each of at least two states; a constant sequence "
            "needs no model."
        )
    order = round(np.log(max(pasts, 1)) / np.log(states))
    if states**order != pasts:
        raise ModelError(
            f"transition has {pasts} rows for {states} states. It needs one for each past: 1 for "
            f"no memory, {states} for first order, {states**2} for second, and so on. A table for "
            "each group has shape (groups, pasts, states)."
        )
    return order


class Chains:
    """Chains with ``(chain, past, state)`` tables; a past reads as a number, oldest first."""

    def __init__(self, tables: Array, pasts: int, states: int) -> None:
        self.tables, self.pasts, self.states = tables, pasts, states
        self.order = order_of(pasts, states)
        self._backend = backend(tables)

    def balance(self) -> Array:
        """Return the matrices A for which Aπ = 1 at the stationary π; singular if π is not one."""
        remedy = "Use a lower order; a likelihood with condition_on=order has no such limit."
        check_limit("pasts for a stationary distribution", self.pasts, MAX_STATIONARY_PASTS, remedy)
        moves, past = self.tables, np.arange(self.pasts)
        if self.order > 1:
            follows = past // self.states == past[:, None] % (self.pasts // self.states)
            moves = moves[:, :, past % self.states] * follows
        return 1 + np.eye(self.pasts) - moves.swapaxes(-1, -2)

    @cached_property
    def stationary(self) -> Array:
        """The long-run probability of each past."""
        xp = self._backend.xp
        if self.pasts == 1:
            return xp.ones_like(self.tables[:, :, 0])
        if self.pasts == 2:  # many times faster than a batch of solves
            arrivals = xp.stack([self.tables[:, 1, 0], self.tables[:, 0, 1]], axis=-1)
            return arrivals / arrivals.sum(axis=-1, keepdims=True)
        return xp.maximum(self._backend.solve(self.balance(), np.ones((self.pasts, 1)))[..., 0], 0)

    def tuples(self, length: int) -> Array:
        """Return the stationary probability of each tuple of ``length`` events."""
        if length <= self.order:
            shape = (-1, self.states**length, self.states ** (self.order - length))
            return self.stationary.reshape(shape).sum(axis=-1)
        found = self.stationary
        for known in range(self.order, length):
            by_past = found.reshape((-1, self.states ** (known - self.order), self.pasts, 1))
            found = (by_past * self.tables[:, None]).reshape((-1, self.states ** (known + 1)))
        return found

    def tables_from(self, depth: int) -> Array:
        """Stack the tables for a past of ``depth`` events, ``depth + 1``, and so on to the order.

        Where a track has too short a past, the rest of it is taken to be stationary.
        """
        early = []
        for known in range(depth, self.order):
            joint = self.tuples(known + 1).reshape((-1, self.states**known, self.states))
            early.append(ratio(joint, joint.sum(axis=-1, keepdims=True), least=0.0))
        return self._backend.xp.concatenate([*early, self.tables], axis=1) if early else self.tables

    def first_rows(self, depths: Array, least: int) -> Array:
        """Return where the table for each depth begins in ``tables_from(least)``."""
        return (self.states**depths - self.states**least) // (self.states - 1)

    def entropies(self, length: int) -> Entropies:
        """Return each chain's entropies, by the chain rule: no table of tuples is formed."""
        joint = entropy(self.tuples(min(length, self.order)))
        if length > self.order:
            rate = (self.stationary * entropy(self.tables)).sum(axis=-1)
            joint = joint + (length - self.order) * rate
        return Entropies(joint, entropy(self.tuples(1))[:, None] * np.ones(length))

    def pooled_entropies(self, weights: Array, length: int) -> Entropies:
        """Return the entropies of a tuple from a chain that is picked with these weights."""
        joint, single = ((weights[:, None] * self.tuples(n)).sum(axis=0) for n in (length, 1))
        return Entropies(entropy(joint), entropy(single) * np.ones(length))
