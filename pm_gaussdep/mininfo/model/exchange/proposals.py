"""Proposals for the exchange step, and their tuning.

An inner run is dear, so it should judge a proposal that is both distant and likely. Such
proposals come from ordinary MCMC on a surrogate posterior: the model's own priors, with a
quadratic approximation for each likelihood (Liu's 2001 surrogate transitions).
"""

import math

import numpy as np

from pm_gaussdep._shared.types import Floats
from pm_gaussdep.mininfo.core.newton import inverse
from pm_gaussdep.mininfo.model.exchange.target import Density, State

_MAX_LEAPFROGS = 64
_MAX_WALK = 300
#: Acceptance rates to tune for. An exchange is noisy, so even a short move often fails.
_HAMILTONIAN_RATE, _WALK_RATE, _EXCHANGE_RATE = 0.85, 0.3, 0.3


def acceptance(log_ratio: float) -> float:
    """Return the Metropolis probability, which is 0 for an undefined ratio."""
    return 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))


class RobbinsMonro:
    """A positive setting, adapted until an acceptance rate meets its aim."""

    def __init__(self, value: float, aim: float, lowest: float, highest: float) -> None:
        self.value, self._aim, self._lowest, self._highest = value, aim, lowest, highest
        self._updates = 0

    def update(self, rate: float) -> None:
        """Take one Robbins-Monro step."""
        self._updates += 1
        value = self.value * math.exp(2 * (rate - self._aim) / (self._updates + 3) ** 0.55)
        self.value = min(max(value, self._lowest), self._highest)


class Proposals:
    """Moves of the continuous variables, in coordinates that whiten the posterior."""

    def __init__(self, size: int) -> None:
        self.root = np.eye(size)
        self.history: list[Floats] = []
        self.step_size = RobbinsMonro(0.8 / max(size, 1) ** 0.25, _HAMILTONIAN_RATE, 1e-4, 1.0)
        #: How far a surrogate transition goes, where 1 reaches an independent point.
        self.trajectory = RobbinsMonro(1.0, _EXCHANGE_RATE, 0.1, 1.0)
        self.walk_scale = RobbinsMonro(1.7 / max(size, 1) ** 0.5, _WALK_RATE, 1e-4, 5.0)
        self._inner_scale = RobbinsMonro(2.0 / max(size, 1) ** 0.5, _WALK_RATE, 1e-4, 5.0)
        self._curvatures: list[Floats] = []

    @property
    def scale(self) -> Floats:
        """The standard deviation assumed for each coordinate."""
        return np.linalg.norm(self.root, axis=1)

    def reshape(self, curvature: Floats) -> None:
        """Blend the recent positions' covariance with what the local curvature suggests."""
        self._curvatures.append(curvature)
        local = inverse(np.mean(self._curvatures[len(self._curvatures) // 2 :], axis=0))
        recent = np.array(self.history[len(self.history) // 2 :]).reshape(-1, len(local))
        centred = recent - recent.sum(axis=0) / max(len(recent), 1)
        weight = 20 + 10 * len(local)
        blend = (centred.T @ centred + weight * local) / (len(recent) + weight)
        self.root = np.linalg.cholesky(blend + 1e-10 * np.diag(np.diag(blend)))

    def walk(self, target: Density, state: State, scale: float, rng: np.random.Generator) -> State:
        """Return a random-walk proposal."""
        return target(state.position + scale * (self.root @ rng.standard_normal(target.size)))

    def transition(
        self, target: Density, state: State, rng: np.random.Generator, tune: bool
    ) -> State:
        """Return the result of a move that is reversible for the surrogate posterior."""
        if target.differentiable:
            return self._hamiltonian_step(target, state, rng, tune)
        for _ in range(min(math.ceil(8 * target.size * self.trajectory.value**2), _MAX_WALK)):
            proposal = self.walk(target, state, self._inner_scale.value, rng)
            chance = acceptance(proposal.logp - state.logp)
            state = proposal if rng.random() < chance else state
            if tune:
                self._inner_scale.update(chance)
        return state

    def _hamiltonian_step(
        self, target: Density, start: State, rng: np.random.Generator, tune: bool
    ) -> State:
        """Take one Hamiltonian Monte Carlo step, of random length and step size."""
        duration = self.trajectory.value * math.pi / 2 * (0.8 + 0.5 * rng.random())
        size = self.step_size.value * (1.3 - rng.random() ** 2)
        count = math.ceil(duration / size)
        size, count = duration / count, min(count, _MAX_LEAPFROGS)
        momentum = rng.standard_normal(target.size)
        energy, state, root = momentum @ momentum / 2 - start.logp, start, size * self.root
        with np.errstate(all="ignore"):
            kick = state.gradient @ root / 2
            for _ in range(count):
                momentum += kick
                state = target(state.position + root @ momentum)
                if state.logp == -np.inf:
                    break
                kick = state.gradient @ root / 2
                momentum += kick
            chance = acceptance(float(energy - momentum @ momentum / 2) + state.logp)
        if tune:
            self.step_size.update(chance)
        return state if rng.random() < chance else start
