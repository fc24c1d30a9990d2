"""Simulated chains and their exact information, written without the library that they test."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]


def sticky(states: int, stay: float) -> Array:
    """Return a chain that stays with probability ``stay``, and else moves to any other state."""
    return np.where(np.eye(states, dtype=bool), stay, (1 - stay) / (states - 1))


def leaning(lean: Array, carry_over: float) -> Array:
    """Return a binary chain for each animal: its log odds are ``lean`` ± ``carry_over``."""
    second = 1 / (1 + np.exp(-(lean[..., None] + carry_over * np.array([-1, 1]))))
    return np.stack([1 - second, second], axis=-1)


def stationary(tables: Array) -> Array:
    """Return the stationary distribution of first-order tables, by running them for long."""
    power = np.asarray(tables, dtype=float)
    for _ in range(16):
        power = power @ power
    return power[..., 0, :] / power[..., 0, :].sum(axis=-1, keepdims=True)


def run_chains(tables: Array, events: int, rng: np.random.Generator) -> Array:
    """Return ``(chain, event)`` states from ``(chain, state, state)`` tables."""
    chain, cuts = np.arange(len(tables)), tables.cumsum(axis=-1)[..., :-1]
    states = np.empty((events, len(tables)), dtype=int)
    current = stationary(tables).cumsum(axis=-1)[:, :-1]
    for event, uniform in enumerate(rng.random((events, len(tables), 1))):
        states[event] = (uniform > current).sum(axis=-1)
        current = cuts[chain, states[event]]
    return states.T


def log_ratios(tables: Array, length: int) -> tuple[Array, Array]:
    """Return the probability of each tuple from an equal mix of chains, and its log ratio."""
    tables = tables.reshape(-1, *tables.shape[-2:])
    start = stationary(tables)
    shape = (tables.shape[-1],) * length
    joint, product = np.empty(shape), np.empty(shape)
    for word in np.ndindex(shape):
        steps = [tables[:, a, b] for a, b in itertools.pairwise(word)]
        joint[word] = (start[:, word[0]] * np.prod(steps, axis=0)).mean()
        product[word] = start.mean(axis=0)[list(word)].prod()
    return joint, np.log(joint / product)


def true_information(tables: Array, length: int = 2) -> float:
    """Return the total correlation of an equal mix of chains, in nats."""
    joint, ratios = log_ratios(tables, length)
    return float((joint * ratios).sum())


def equation_23(mean: float, variance: float) -> float:
    """Return Lahiri's information from variability alone, in nats, as he prints it."""
    rest = 1 - mean
    return float(
        (mean**2 + variance) * np.log(1 + variance / mean**2)
        + 2 * (mean * rest - variance) * np.log(1 - variance / (mean * rest))
        + (rest**2 + variance) * np.log(1 + variance / rest**2)
    )


def chain(table: Array, events: int, seed: int = 0, count: int = 1) -> Array:
    """Return ``count`` runs of one chain."""
    return run_chains(np.tile(table, (count, 1, 1)), events, np.random.default_rng(seed))


def turns(odds: Array, carry_over: float, rng: np.random.Generator) -> Array:
    """Return binary events with ``(..., event)`` log odds, to which the last adds ±carry_over."""
    noise = rng.logistic(size=odds.shape)
    values = noise < odds
    for event in range(1, odds.shape[-1] if carry_over else 0):
        pull = carry_over * (2 * values[..., event - 1] - 1)
        values[..., event] = noise[..., event] < odds[..., event] + pull
    return values
