"""The surrogate posterior's modes: finding them, starting chains apart, and jumping between."""

import numpy as np

from pm_gaussdep._shared.types import Flags, Floats
from pm_gaussdep.mininfo.core.newton import Expansion, maximise
from pm_gaussdep.mininfo.model.exchange.proposals import acceptance
from pm_gaussdep.mininfo.model.exchange.target import Density, State, Target

#: The most searches from prior draws, and the most coordinates that they may have between them.
_SEARCHES, _SEARCHED = 16, 400
#: A mode with this many nats less mass than the best is no part of the posterior.
_NEGLIGIBLE = 7.0
#: Two points lie in different modes if the point between them is this many nats below both.
_VALLEY = 2.0


def expand(target: Density, position: Floats, scale: Floats) -> Expansion:
    """Return a concave quadratic model of the surrogate posterior, by finite differences.

    ``scale`` is a rough standard deviation for each coordinate.
    """
    (centre, slope, information), size = target.surrogate, target.size
    here = target(position)
    if here.logp == -np.inf:
        return -np.inf, np.zeros(size), np.diag(scale**-2.0)
    jacobian = np.zeros((len(centre), size))
    gradient, curvature = np.zeros(size), np.zeros(size)
    for i, step in enumerate(1e-2 * scale):
        up, down = (target(position + s * (np.arange(size) == i)) for s in (step, -step))
        if min(up.logp, down.logp) > -np.inf:
            low, middle, high = (state.logp - state.surrogate for state in (down, here, up))
            gradient[i] = (high - low) / (2 * step)
            curvature[i] = abs(high - 2 * middle + low) / step**2
        else:  # at the edge of the support
            up, down = (state if state.logp > -np.inf else here for state in (up, down))
        jacobian[:, i] = (up.theta - down.theta) / max((up.position - down.position)[i], step)
    # The tail of a scale's logarithm is straight, and its slope is all that sets a length.
    curvature = np.maximum(curvature, np.minimum(gradient**2, 1.0))
    matrix = jacobian.T @ information @ jacobian + np.diag(curvature)
    matrix += np.diag(np.where(np.diag(matrix) > 0, 1e-9 * np.diag(matrix), 1.0))
    offset = here.theta - centre
    value = here.logp - here.surrogate + offset @ (slope - information @ offset / 2)
    return float(value), gradient + jacobian.T @ (slope - information @ offset), matrix


def find_mode(
    target: Density, start: Floats, scale: Floats, free: Flags | bool = True, iterations: int = 50
) -> tuple[Floats, Floats]:
    """Return a local mode over the ``free`` coordinates, and the curvature there."""

    def model(position: Floats) -> Expansion:
        value, gradient, curvature = expand(target, position, scale)
        return value, gradient * free, curvature

    position, (_, _, curvature), _ = maximise(model, start, 0.05, iterations)
    return position, curvature


def choose_start(target: Target, state: State, rng: np.random.Generator) -> tuple[State, bool]:
    """Return one of the modes that matter, all with equal chance, and whether there are several.

    Chains that begin in different modes let R-hat show if they fail to move between them. A mode
    that only ``state`` leads to is the user's own choice, and is kept.
    """
    count = min(_SEARCHES, _SEARCHED // target.size)
    if not count:
        return state, False
    modes: list[tuple[State, float]] = []
    with np.errstate(all="ignore"):
        for start in [*rng.choice(target.pool, count, replace=False), state.position]:
            known = len(modes)
            try:
                position, curvature = find_mode(target, start, np.full(target.size, 0.1), True, 15)
            except np.linalg.LinAlgError:  # a heavy-tailed prior's draw overflowed
                continue
            mode = target(position)
            mass = mode.logp - np.linalg.slogdet(curvature)[1] / 2
            if np.isfinite(mass):
                same = [k for k, (other, _) in enumerate(modes) if not _apart(target, mode, other)]
                if not same:
                    modes.append((mode, mass))
                elif mode.logp > modes[same[0]][0].logp:
                    modes[same[0]] = mode, mass
    best = max((mass for _, mass in modes), default=0.0)
    good = [mode for mode, mass in modes if mass > best - _NEGLIGIBLE] or [state]
    own = len(modes) > known and modes[-1][0] is good[-1]
    return good[-1 if own else rng.integers(len(good))], len(good) > 1


def _apart(target: Target, first: State, second: State) -> bool:
    lowest = min(first.logp, second.logp) - _VALLEY
    step = second.position - first.position
    return any(target(first.position + share * step).logp < lowest for share in (0.5, 0.2, 0.8))


def _leap(target: Target, state: State, rng: np.random.Generator) -> State:
    """Add the difference of two prior draws, mostly in one coordinate (ter Braak 2006).

    That is symmetric, and leads from any mode of the prior to any other.
    """
    first, second, only = (rng.random(3) * [*[len(target.pool)] * 2, 1.25 * target.size]).astype(
        int
    )
    step = target.pool[first] - target.pool[second]
    return target(
        state.position + (step * (np.arange(target.size) == only) if only < target.size else step)
    )


def has_valleys(target: Target, state: State, rng: np.random.Generator) -> bool:
    """Return whether leaps from a typical ``state`` find another mode that matters."""
    with np.errstate(all="ignore"):
        offers = (_leap(target, state, rng) for _ in range(min(200 + 50 * target.size, 2000)))
        return any(o.logp > state.logp - _NEGLIGIBLE and _apart(target, state, o) for o in offers)


def jump(target: Target, state: State, rng: np.random.Generator) -> State:
    """Return the result of several leaps, which are reversible for the surrogate posterior."""
    with np.errstate(all="ignore"):
        for _ in range(min(10 + 5 * target.size, 100)):
            offer = _leap(target, state, rng)
            state = offer if rng.random() < acceptance(offer.logp - state.logp) else state
    return state
