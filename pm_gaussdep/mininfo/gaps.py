"""Missing cells: drawing them from the model, and estimating θ despite them.

Rows of the model stay rows of the model when they swap values. So a gap is drawn by letting it swap
with fresh rows, while the observed cells stay put; no margin or adjusting function is ever solved
for. Alternating that with draws of θ is data augmentation (Tanner and Wong 1987).
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pm_gaussdep._shared.types import Flags, Floats, Ints
from pm_gaussdep.mininfo.arrangements import EncodedTable, Scored, check_donors, pick_rows
from pm_gaussdep.mininfo.estimation import Estimate, solve, target_sums
from pm_gaussdep.mininfo.newton import inverse, whitener
from pm_gaussdep.mininfo.swaps import Probe, SwapChain, integrated_times


def swap_gaps(chain: SwapChain, rows: Ints, gaps: Flags, theta: Floats, sweeps: int) -> Ints:
    """Return the arrangement ``rows`` after its gaps have swapped with the rows of ``chain``."""
    free = np.hstack([gaps, np.ones(chain.rows.shape, dtype=bool)])
    both = SwapChain(chain.table, chain.rng, np.hstack([rows, chain.rows]), free=free)
    both.run(theta, sweeps)
    return both.rows[:, : rows.shape[1]]


class GapChain(SwapChain):
    """An inner chain that can also redraw its table's gaps. Its sums follow the completed table."""

    @cached_property
    def _ranking(self) -> tuple[Ints, Ints]:
        """For each variable, the rows in order of group and value, and each row's place in it."""
        order = np.array([np.lexsort((own, self.table.groups)) for own in self.table.distinct[1]])
        return order, np.argsort(order)

    def refill(self, theta: Floats, sweeps: int) -> None:
        """Draw the margins and then the gaps. The chain must be in equilibrium at θ, and stays so.

        The fresh rows are a Bayesian bootstrap of the chain's own, which draws the margins.
        """
        table, rng = self.table, self.rng
        picked = pick_rows(table.groups, table.groups, rng, rng.exponential(size=table.n_rows))
        fresh = SwapChain(table, rng, self.rows[:, picked])
        rows, some = table.identity.copy(), table.gaps.any(axis=0)
        rows[:, some] = swap_gaps(fresh, rows[:, some], table.gaps[:, some], theta, sweeps)
        self.table = table.filled(rows)
        # The chain takes on the new margins and keeps its dependence, since each value gives way
        # to the one of the same rank.
        for own, new, order, place in zip(self.rows, rows, *self._ranking, strict=True):
            own[np.argsort(place[own])] = order[np.sort(place[new])]

    def completed(self) -> EncodedTable:
        """Return the table with its gaps as they are now, as a table without gaps."""
        return self.table.with_values(self.table.arrange(self.table.identity))


#: Completions between two measurements of the information, and the draws that those stand for.
_STRETCH, _DRAWS_IN_STRETCH = 40, 350
_FEWEST_STRETCHES, _MOST_STRETCHES, _FEWEST_COMPLETIONS = 6, 80, 30
#: Sweeps to settle after a change, and to average over, in autocorrelation times.
_SETTLE, _AVERAGE = 2, 6
#: A move of θ is halved if it leaves a term this many standard deviations from its observed sum.
_TOO_FAR = 6.0


def solve_with_gaps(chain: GapChain, regularization: float, draws: int) -> Estimate | None:
    """Return θ, and its covariance within completed tables and between them (Rubin 1987).

    The first quarter of the run is left out. Return ``None`` if it does not converge.
    """
    probes: list[Probe] = []
    runs: list[Floats] = []
    for count in range(1, max(_MOST_STRETCHES, 2 * draws // _DRAWS_IN_STRETCH) + 1):
        target = target_sums(chain, regularization)
        probe, converged = solve(chain, target, runs[-1][-1] if runs else None)
        if not converged:
            break
        probes.append(probe)
        kept = probes[count // 4 :]
        information = np.mean([own.information for own in kept], axis=0)
        time = float(np.median([own.longest_time for own in kept]))
        runs.append(_augment(chain, probe.theta, target, information, time))
        thetas = np.concatenate(runs[count // 4 :])
        effective = len(thetas) / integrated_times(thetas).max()
        enough = count >= max(_FEWEST_STRETCHES, draws / _DRAWS_IN_STRETCH)
        if enough and effective >= _FEWEST_COMPLETIONS:
            within = inverse(information) / (1 + regularization)
            # The estimates also vary by their own Monte Carlo error, which is no part of θ's.
            noise = np.mean([own.typical_time for own in kept]) / math.ceil(_AVERAGE * time)
            between = np.cov(thetas.T) * (1 + 1 / effective) - noise * within
            return thetas.mean(axis=0), within, between
    return None


def _augment(chain: GapChain, theta: Floats, target: Floats, fisher: Floats, time: float) -> Floats:
    """Return the estimates of successive completed tables, each by one step of Fisher scoring.

    ``fisher`` is the information. Each table is completed at a θ drawn about the last estimate.
    """
    white, spread = whitener(fisher), np.sqrt(np.diag(fisher))
    settle, average = math.ceil(_SETTLE * time), math.ceil(_AVERAGE * time)
    estimates = np.empty((_STRETCH, len(theta)))
    for estimate in estimates:
        chain.refill(theta, 2 * settle)
        score = target - chain.run(theta, settle // 2 + average)[-average:].mean(axis=0)
        estimate[:] = theta + white @ (score @ white)
        move = estimate + white @ chain.rng.standard_normal(white.shape[1]) - theta
        # For a rare combination of levels, the likelihood is far from normal.
        allowed, before = _TOO_FAR * spread + np.abs(score), chain.rows.copy()
        while (np.abs(chain.run(theta + move, settle)[-1] - target) > allowed).any():
            move, allowed, chain.rows = move / 2, 1.1 * allowed, before.copy()
        theta = theta + move
    return estimates


#: Refills in which a table forgets its first values, and those after which it suits another θ.
_BURN_IN, _BETWEEN = 40, 10


def completions(
    table: EncodedTable, thetas: Floats, rng: np.random.Generator
) -> Iterator[GapChain]:
    """Yield one chain again and again, its table's gaps drawn at each θ in turn."""
    chain = GapChain(table, rng)
    sweeps = chain.settle(thetas[0]) if table.gaps.any() else 0
    for number, theta in enumerate(thetas):
        for _ in range(0 if not sweeps else _BETWEEN if number else _BURN_IN):
            chain.run(theta, sweeps)
            chain.refill(theta, sweeps)
        yield chain


def complete(table: EncodedTable, theta: Floats, rng: np.random.Generator) -> EncodedTable:
    """Return a table with its gaps drawn at θ; one that has none is returned as it is."""
    return next(completions(table, theta[None], rng)).completed()


#: For each copy: sets of fresh rows, the fewest rows in a set, and the sweeps added for a row far
#: out in a tail, which finds a partner more seldom than the typical row.
_ROUNDS, _FRESH, _FOR_TAILS = 4, 500, 15
#: The first copy starts from nothing, and takes this many times as many rounds.
_FIRST = 6
#: Offers in each round to swap all of a row's gaps at once.
_OFFERS = 6


def impute(
    table: EncodedTable, scores: Scored, rows: Floats, thetas: Floats, rng: np.random.Generator
) -> Iterator[Floats]:
    """Yield copies of new encoded ``rows``, each with its own θ and its own draw of the margins."""
    gaps = table.encoding.gaps(rows)
    both = table.with_values(np.vstack([table.values, table.fill(rows)]), scores)
    groups, wanted = np.split(both.groups, [table.n_rows])
    if both.groups.any():
        check_donors(np.bincount(groups, minlength=wanted.max() + 1)[wanted], "The new table")
    own = np.where(gaps, pick_rows(groups, wanted, rng), both.identity[:, table.n_rows :])
    sweeps = SwapChain(table, rng).settle(thetas.mean(axis=0)) + _FOR_TAILS if thetas.any() else 1
    for number, chain in enumerate(completions(table, thetas, rng)):
        theta, donors = thetas[number], chain.table.identity
        weights, sets = rng.exponential(size=table.n_rows), max(2, -(-_FRESH // len(rows)))
        for _ in range(_ROUNDS * (1 if number else _FIRST)):
            for partners in pick_rows(groups, np.tile(wanted, (_OFFERS, 1)), rng, weights):
                # This Metropolis step crosses between clusters, as swaps of one value seldom do.
                loss = theta @ both.contrasts(own, offer := donors[:, partners], gaps)
                own = np.where(gaps & (rng.exponential(size=len(loss)) > loss), offer, own)
            picked = pick_rows(groups, np.tile(wanted, sets), rng, weights)
            own = swap_gaps(SwapChain(both, rng, donors[:, picked]), own, gaps, theta, sweeps)
        yield both.arrange(own)
