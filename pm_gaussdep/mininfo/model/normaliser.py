"""What a PyTensor graph asks of a table: its normaliser, its sums and its draws."""

import logging
import multiprocessing
import threading
import time
import weakref
from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np

from pm_gaussdep._shared.errors import GaussdepError, ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.types import Floats
from pm_gaussdep.mininfo.core.arrangements import Table
from pm_gaussdep.mininfo.core.chain import UNSETTLED, draw_arrangement
from pm_gaussdep.mininfo.core.reweighting import Reweighted
from pm_gaussdep.mininfo.core.tabulation import Tabulation, tabulate
from pm_gaussdep.mininfo.model.callers import Caller, Purpose, find_caller, on_return
from pm_gaussdep.mininfo.model.watch import Watch

_log = logging.getLogger(__name__)

#: After this many seconds without an evaluation, the next belongs to a new run.
_PAUSE = 30.0
#: Compiled code holds only a fingerprint. The Ops in a graph keep the normalisers alive.
_LIVING: weakref.WeakValueDictionary[int, "Normaliser"] = weakref.WeakValueDictionary()

_UNRELIABLE = (
    "The tabulated normaliser of gd.MinInfo is not reliable at the θ where it is being used, so "
    "the result may be wrong. This happens with many terms, or with a prior far from the data. "
    "Use pm.sample(step=gd.ExchangeStep()), which needs no table."
)


def normaliser_of(table: Table, tabulation: Tabulation | None = None) -> "Normaliser":
    """Return the one normaliser for a table's contents."""
    normaliser = _LIVING.get(table.fingerprint)
    if normaliser is None:
        normaliser = _LIVING[table.fingerprint] = Normaliser(table, tabulation)
    return normaliser


def answer(fingerprint: int, question: str, argument: Floats) -> Floats:
    """Call a method of a normaliser for compiled code."""
    try:
        return np.array(getattr(_LIVING[fingerprint], question)(argument), dtype=float).ravel()
    except GaussdepError as error:
        if find_caller().foreign:
            _LIVING[fingerprint].tell(str(error))
        raise


class Normaliser:
    """Ψ for one table, relative to its observed sums and to Ψ(0), tabulated when first needed.

    The table of Ψ is seeded by the data, so that every process builds the same one.
    """

    def __init__(self, table: Table, tabulation: Tabulation | None) -> None:
        self.table, self._tabulation = table, tabulation
        self._building = threading.Lock()
        self._known = (table.values, np.zeros(table.n_terms))
        self.start_run()

    def __reduce__(self) -> tuple[Any, ...]:
        return normaliser_of, (self.table, self._tabulation)

    def start_run(self) -> None:
        """Forget earlier evaluations."""
        self._watches: dict[int, Watch] = defaultdict(Watch)
        self._latest: dict[int, tuple[bytes, Reweighted]] = {}
        self._verdict: weakref.finalize | None = None
        self._told = False
        self._last_used = time.monotonic()

    def tabulation(self) -> Tabulation:
        """Return the table of Ψ, building it if need be."""
        with self._building:
            if self._tabulation is None:
                _log.info("Tabulating the normaliser of gd.MinInfo")
                rng = np.random.default_rng(self.table.fingerprint)
                self._tabulation = tabulate(self.table, rng)
        return self._tabulation

    def _tilt(self, theta: Floats) -> Reweighted:
        """Reweight the table, once for both the value and the gradient at a point."""
        thread, key = threading.get_ident(), theta.tobytes()
        latest = self._latest.get(thread)
        if latest is None or latest[0] != key:
            latest = self._latest[thread] = key, self.tabulation().draws.reweight(theta)
        return latest[1]

    def value(self, theta: Floats) -> float:
        """Return Ψ(θ), and see to it that the user hears if that cannot be trusted."""
        caller = find_caller()
        if self._is_constant_for(caller):
            return 0.0
        if not np.isfinite(theta).all():
            return np.nan
        if not theta.any():
            return 0.0
        tilt = self._tilt(theta)
        self._watch(caller, theta, -tilt.value, self.tabulation().trusts(theta, tilt))
        return tilt.value

    def gradient(self, theta: Floats) -> Floats:
        """Return the gradient of Ψ, which is the mean of the sums."""
        return self._tilt(theta).mean if np.isfinite(theta).all() else theta * np.nan

    def hessian(self, theta: Floats) -> Floats:
        """Return the Hessian of Ψ, which is the covariance of the sums."""
        return self.tabulation().draws.expand(theta)[2]

    def sums(self, flat: Floats) -> Floats:
        """Return the sums of the terms for a flattened rearrangement of the table."""
        table, (known, sums) = self.table, self._known
        values = table.unflatten(flat)
        if not np.array_equal(values, known):
            sums = table.evaluate(table.locate(values)).sum(axis=1) - table.observed
            self._known = values.copy(), sums
        return sums

    def draw(self, packed: Floats) -> Floats:
        """Return a rearranged table, given θ, a seed and the table's cells in one vector."""
        theta, [seed], cells = np.split(packed, self.table.n_terms + np.arange(2))
        table, rng = (
            self.table.with_values(self.table.unflatten(cells)),
            np.random.default_rng(int(seed)),
        )
        if not np.isfinite(theta).all():
            raise ModelError(f"theta must be finite to draw from gd.MinInfo, not {theta}.")
        rows, settled = draw_arrangement(table, theta, rng)
        if not settled:
            warn(UNSETTLED, ReliabilityWarning)
        return table.arrange(rows)

    def expect(self, theta: Floats) -> None:
        """Note a state that was reached without the table, lest it be taken for a proposal."""
        self._watches[threading.get_ident()].revisits(theta)

    def _is_constant_for(self, caller: Caller) -> bool:
        """Return whether the caller is a step beside an exchange step, and cannot change θ.

        Ψ cancels from all that such a step computes, so it need not be known.
        """
        for member in caller.team:
            inputs = getattr(member, "normaliser_inputs", {}).get(self.table.fingerprint)
            if inputs is not None:
                return inputs.isdisjoint(var.name for var in caller.step.vars)
        return False

    def _watch(self, caller: Caller, theta: Floats, loglik: float, trusted: bool) -> None:
        now = time.monotonic()
        if now - self._last_used > _PAUSE:
            self.start_run()
        self._last_used = now
        watch = self._watches[threading.get_ident()]
        self._told &= caller.purpose is not Purpose.WARM_UP
        alarmed = watch.alarmed(caller.purpose, theta, loglik, trusted)
        # A long approach looks like a stay, so wait for the end of the run where that can be seen.
        can_wait = caller.foreign or caller.purpose is Purpose.OPTIMISER
        if can_wait and not trusted and self._verdict is None:
            self._verdict = on_return(caller.purpose, partial(self._conclude, caller.purpose))
        if not alarmed or (can_wait and self._verdict is not None):
            return
        if caller.foreign:
            self.tell(_UNRELIABLE)
        elif caller.purpose is not Purpose.DIRECT and multiprocessing.parent_process():
            # An error in a worker process reaches the user; a warning may not.
            raise ModelError(_UNRELIABLE)
        elif caller.purpose is Purpose.DIRECT or not self._told:
            warn(_UNRELIABLE, ReliabilityWarning)
            self._told = True

    def _conclude(self, purpose: Purpose) -> None:
        watches = list(self._watches.values())
        self.start_run()
        if any(watch.ends_outside(purpose) for watch in watches):
            self.tell(_UNRELIABLE)
            self.start_run()

    def tell(self, message: str) -> None:
        """Warn, once a run, from a place where an exception would be lost."""
        if not self._told:
            self._told = True
            try:
                warn(message, ReliabilityWarning)
            except ReliabilityWarning:
                _log.error(message)
