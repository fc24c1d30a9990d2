"""Slow, plain answers to compare with."""

import itertools
from collections import Counter

import numpy as np
import pytest
from scipy.stats import entropy

QUIET = {"random_seed": 0, "progressbar": False, "ci_prob": 0.9}
few_tuples = pytest.mark.filterwarnings("ignore::pm_gaussdep.ReliabilityWarning")


def tuples_of(tracks, length, overlap=True):
    step = 1 if overlap else length
    return [
        tuple(track[first : first + length])
        for track in tracks
        for first in range(0, len(track) - length + 1, step)
    ]


def bits(items):
    return entropy(list(Counter(items).values()), base=2)


def total_correlation(tuples, pooled=True):
    if pooled:
        return len(tuples[0]) * bits(itertools.chain(*tuples)) - bits(tuples)
    return sum(map(bits, zip(*tuples, strict=True))) - bits(tuples)


def stationary_pasts(table):
    """The long-run probability of each past of a chain of any order, by iteration."""
    states = table.shape[1]
    order = round(np.log(len(table)) / np.log(states))
    pasts = list(itertools.product(range(states), repeat=order))
    chances = dict.fromkeys(pasts, 1 / len(pasts))
    for _ in range(500):
        following = dict.fromkeys(pasts, 0.0)
        for past, row in zip(pasts, table, strict=True):
            for state in range(states):
                following[(*past, state)[1:]] += chances[past] * row[state]
        chances = following
    return chances


def word_probabilities(table, length):
    """The stationary probability of every word, as an array with one axis for each event."""
    table = np.atleast_2d(table)
    start, found = stationary_pasts(table), np.zeros((table.shape[1],) * length)
    rows = dict(zip(start, table, strict=True))
    for word in np.ndindex(found.shape):
        for past, chance in start.items():
            for state in word:
                chance, past = chance * rows[past][state], (*past, state)[1:]
            found[word] += chance
    return found


def information_of(joint):
    single = joint.reshape(len(joint), -1).sum(axis=1)
    return joint.ndim * entropy(single, base=2) - entropy(joint.ravel(), base=2)


def random_tables(order, *batch, states=3):
    return np.random.default_rng(order).dirichlet(np.full(states, 2.0), (*batch, states**order))
