"""Calibrated draws for long batches of scalar systems, compiled.

These are the steps of `calibration.calibrated_atoms`, with its random numbers, several times
faster. A short batch takes that path, and so never waits for a compiler.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from pm_gaussdep._shared.compiling import compiled
from pm_gaussdep._shared.types import Flags, Floats
from pm_gaussdep.decomposition.atoms import TIES

#: Draws that are worked at one time, so that they stay in the processor's cache.
_CHUNK = 2**13
# Reordered or fused arithmetic rounds differently from one compilation to the next, and a seed
# must give the same result on every worker. So sums are dot products, which BLAS does quickly.
_fast = compiled(fastmath={"nsz", "nnan"}, error_model="numpy")


@_fast
def _unexplained(factors: Floats, noise: Floats, left: Floats) -> None:
    """Fill ``left`` with exp(-2 I) for the first four coordinates of each system's draws."""
    for system in range(len(factors)):
        l10, l11, l20, l21, l22 = factors[system]
        for draw in range(noise.shape[1]):
            m10, m11 = l10 * noise[0, draw] + l11 * noise[1, draw], l11 * noise[2, draw]
            m20 = l20 * noise[0, draw] + l21 * noise[1, draw] + l22 * noise[3, draw]
            m21, m22 = l21 * noise[2, draw] + l22 * noise[4, draw], l22 * noise[5, draw]
            scale = 1 / (m20 * m20 + m21 * m21 + m22 * m22)
            joint, cross = m22 * m22 * scale, m10 * m21 - m11 * m20
            first = joint + m21 * m21 * scale
            second = joint + cross * cross * scale / (m10 * m10 + m11 * m11)
            left[system, 0, draw], left[system, 1, draw] = first, second
            left[system, 2, draw], left[system, 3, draw] = joint, first + second - first * second


@_fast
def _widen(logs: Floats, means: Floats, share: float, ones: Floats, squares: Floats) -> None:
    """Turn logs into widened informations, less their ``means``; ``squares`` is scratch space."""
    count, skew = logs.shape[1], 0.0
    for row in range(4):
        spread = logs[row]
        means[row] = mean = -(spread @ ones) / count / 2
        for draw in range(count):
            spread[draw] = one = -spread[draw] / 2 - mean
            squares[draw] = one * one
        if row < 3:
            skew = max(skew, squares @ spread / count / ((squares @ ones / count) ** 1.5 + 1e-300))
    factor = 1 + share * (1 + min(skew, 1.0))
    for row in range(4):
        for draw in range(count):
            logs[row, draw] *= factor


@_fast
def _move_onto_tie(
    spread: Floats, means: Floats, tie: Floats, luck: Floats, half: float, ones: Floats, gap: Floats
) -> None:
    """Move the draws whose ``luck`` is below the tie's weight; ``gap`` is scratch space."""
    count, t0, t1, t2, t3 = len(luck), tie[0], tie[1], tie[2], tie[3]
    centre = t0 * means[0] + t1 * means[1] + t2 * means[2] + t3 * means[3]
    above = 0
    for i in range(count):
        gap[i] = one = t0 * spread[0, i] + t1 * spread[1, i] + t2 * spread[2, i] + t3 * spread[3, i]
        above += one > -centre
    beyond = min(above, count - above) / count
    weight, mean = beyond**2 / (beyond**2 + half**2) / 2, gap @ ones / count
    squares = gap @ gap - count * mean**2 + 1e-300
    for row in range(4 if beyond else 0):
        slope = (spread[row] @ gap - mean * (spread[row] @ ones)) / squares
        for i in range(count):
            spread[row, i] -= slope * (gap[i] + centre) if luck[i] < weight else 0.0


@_fast
def _form_atoms(spread: Floats, means: Floats, idep: bool, atoms: Floats) -> None:
    m0, m1, m2, m3 = means[0], means[1], means[2], means[3]
    for i in range(spread.shape[1]):
        first, second = max(spread[0, i] + m0, 0.0), max(spread[1, i] + m1, 0.0)
        most = min(first, second)
        overlap = most - max(spread[2, i] + m2 - max(first, second), 0.0)
        shared = min(max(spread[3, i] + m3, overlap, 0.0), most) if idep else most
        atoms[0, i], atoms[1, i], atoms[2, i] = shared, first - shared, second - shared
        atoms[3, i], atoms[4, i] = shared - overlap, first + second - overlap
    for row in range(5):
        for i in range(spread.shape[1]):
            atoms[row, i] = atoms[row, i] if atoms[row, i] > 1e-13 else 0.0


@_fast
def _calibrate(
    logs: Floats, luck: Floats, share: float, half: float, idep: Flags, atoms: Floats
) -> None:
    means, ones, gap = np.empty(4), np.ones(logs.shape[2]), np.empty(logs.shape[2])
    for system in range(len(logs)):
        _widen(logs[system], means, share, ones, gap)
        for tie in range(2):
            _move_onto_tie(logs[system], means, TIES[tie], luck[tie], half, ones, gap)
        for measure in range(len(idep)):
            _form_atoms(logs[system], means, idep[measure], atoms[system, measure])


def scalar_atoms(
    factors: Floats,
    noise: Floats,
    luck: Floats,
    widening: float,
    half: float,
    measures: Sequence[str],
) -> Iterator[Floats]:
    """Yield the draws ``(system, measure, 5, draw)`` of atoms and their sum, in runs of systems.

    The systems share ``noise``, which is ``(draw, 3, 3)``, and ``luck``, which is ``(tie, draw)``
    and must fall below a tie's weight to move a draw onto it. ``half`` is the share of draws beyond
    a tie that gives it half of its weight. Each array is overwritten by the next.
    """
    (rows, columns), draws, step = np.tril_indices(3), len(noise), _CHUNK // len(noise) + 1
    noise = np.ascontiguousarray(noise[:, rows, columns].T)
    entries = np.ascontiguousarray(factors[:, rows[1:], columns[1:]])
    logs, atoms = np.empty((step, 4, draws)), np.empty((step, len(measures), 5, draws))
    idep = np.array(measures) == "idep"
    for start in range(0, len(entries), step):
        count = min(step, len(entries) - start)
        _unexplained(entries[start : start + count], noise, logs)
        _calibrate(np.log(logs[:count], out=logs[:count]), luck, widening, half, idep, atoms)
        yield atoms[:count]
