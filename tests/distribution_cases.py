"""The table of distributions, and their options, that ``test_distributions.py`` goes through.

Each case has two parameters, and a log-likelihood of its data that is found without the library.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pm_gaussdep as gd
from tests.network.general import row_densities
from tests.sequences.reference import word_probabilities

THETA = np.array([0.4, -0.3])
RNG = np.random.default_rng(0)


class Case(NamedTuple):
    #: Adds the variable "x" to the model, given θ and ``observed=``.
    add: Callable
    data: object
    reference: Callable
    #: The shape of the log-likelihood.
    pointwise: tuple
    #: From a check that the case cannot pass to the words of its refusal.
    refuses: dict = {}  # noqa: RUF012


def network(missing=False, offset=False, noise=0.0, more=(), **options):
    """Eight rows of a -> b -> c, three of them with b set, and any ``more`` edges of weight 0.5."""
    edges, nodes = [("a", "b"), ("b", "c"), *more], list("abc")
    net = gd.Network(edges, **options)
    names, doses = [*nodes, *net.hidden, *net.inputs], np.arange(8.0) / 4
    groups, shifts = np.arange(8) % 2, offset * np.array([[0.0, 0, 0], [1, -1, 0.5]])
    do = [{}] * 5 + [{"b": 2.0}] * 3
    data = RNG.normal(size=(8, 3))
    data[5:, 1] = 2.0
    if net.inputs:
        do = [{**fixed, "u": dose} for fixed, dose in zip(do, doses, strict=True)]
    if missing:
        data[[0, 6], [1, 2]] = np.nan

    def add(theta, **kwargs):
        weights = pt.concatenate([theta, np.full(len(more), 0.5)]) if more else theta
        sem = gd.SEM(net, 0.2, weights, 1.5, **{"measurement_sigma": noise} if noise else {})
        extra = {"groups": groups, "offset": shifts} if offset else {}
        return gd.GaussianNetwork("x", sem, do=do, **extra, **kwargs)

    def reference(theta):
        total, hidden = 0.0, len(names) - 3
        for row, fixed, group in zip(data, do, groups, strict=True):
            weights = np.zeros((len(names), len(names)))
            for (parent, child), weight in zip(edges, [*theta, *[0.5] * len(more)], strict=True):
                weights[names.index(parent), names.index(child)] = weight * (child not in fixed)
            own, sigma = np.r_[0.2 + shifts[group], [0] * hidden], np.r_[[1.5] * 3, [1] * hidden]
            for label, level in fixed.items():
                own[names.index(label)], sigma[names.index(label)] = level, 0.0
            effects = np.linalg.inv(np.eye(len(names)) - weights)
            seen = [k for k in range(3) if nodes[k] not in fixed and np.isfinite(row[k])]
            cov = effects.T * sigma**2 @ effects + noise**2 * np.eye(len(names))
            normal = stats.multivariate_normal((own @ effects)[seen], cov[np.ix_(seen, seen)])
            total += normal.logpdf(row[seen])
        return total

    table = np.column_stack([data, doses]) if net.inputs else data
    return Case(add, table, reference, (8,), {"set_data": "missing cells"} if missing else {})


def network_by_group():
    """Six rows of a -> b -> c with a link of a and c, in two groups that differ in everything."""
    net, groups = gd.Network([("a", "b"), ("b", "c")], links=[("a", "c")]), np.array([0, 1] * 3)
    own = np.array([[1.0], [0.6]])
    data = np.random.default_rng(1).normal(size=(6, 3))
    data[4:, 0], data[1, 1], do = 2.0, np.nan, [{}] * 4 + [{"a": 2.0}] * 2

    def sem(theta, scale):
        return gd.SEM(
            net, scale * [1, 0, 2], theta * scale, scale * [1, 2, 1], correlations=scale / 2
        )

    def add(theta, **kwargs):
        return gd.GaussianNetwork("x", sem(theta, own), do, groups, **kwargs)

    def reference(theta):
        values, mask = net.align(data, do)
        parts = ((sem(theta, own[g]), values[groups == g], mask[groups == g]) for g in (0, 1))
        return sum(row_densities(*part).sum() for part in parts)

    return Case(add, data, reference, (6,), {"set_data": "missing cells"})


def network_with_readings(counts):
    """Four rows of a -> b -> c in which b is a count, or has a lower limit."""
    net, grid = gd.Network([("a", "b"), ("b", "c")]), np.linspace(-12, 12, 24_001)
    depth = np.array([1.0, 2, 3, 4])
    readings = gd.Readings(counts="b", depth=depth) if counts else gd.Readings(lower={"b": 0.0})
    data = np.array([[0.3, 0, -1], [1, 2, 0.5], [-0.4, 0, 0.1], [0.2, 3, 1]])

    def add(theta, **kwargs):
        sem = gd.SEM(net, 0.2, theta, 1.2)
        return gd.GaussianNetwork("x", sem, [{}] * 4, readings=readings, **kwargs)

    def reference(theta):
        total = 0.0
        for (a, b, c), exposure in zip(data, depth, strict=True):
            levels = grid if counts else grid[:12_001] if b == 0 else np.array([b])
            joint = stats.norm.pdf(a, 0.2, 1.2) * stats.norm.pdf(levels, 0.2 + theta[0] * a, 1.2)
            joint *= stats.norm.pdf(c, 0.2 + theta[1] * levels, 1.2)
            joint *= stats.poisson.pmf(b, exposure * np.exp(levels)) if counts else 1
            total += np.log(np.trapezoid(joint, levels) if len(levels) > 1 else joint[0])
        return total

    return Case(add, data, reference, (4,))


def mininfo():
    data = RNG.normal(size=(4, 2))
    terms = {"xy": lambda x, y: x * y, "xxy": lambda x, y: x * x * y}
    statistics = gd.Statistics(pd.DataFrame(data, columns=["x", "y"]), terms)

    def add(theta, observed=None, **kwargs):
        if isinstance(observed, np.ndarray):
            observed = pd.DataFrame(observed, columns=["x", "y"])
        return gd.MinInfo("x", theta, statistics, observed=observed, **kwargs)

    def reference(theta):
        x, ys = data[:, 0], np.array(list(itertools.permutations(data[:, 1])))
        energies = ys @ (theta[0] * x + theta[1] * x * x)
        return energies[0] - special.logsumexp(energies) - np.log(24)

    return Case(add, data, reference, ())


def pseudo_mininfo():
    data = pd.DataFrame(RNG.normal(size=(30, 3)), columns=list("xyz"))
    statistics = gd.Statistics(data, [("x", "y"), ("y", "z")])

    def add(theta, **kwargs):
        return gd.PseudoMinInfo("x", theta, statistics, progressbar=False, **kwargs)

    def reference(theta):
        fit = gd.fit_mininfo(statistics, data, "ple", progressbar=False)
        return stats.multivariate_normal(theta, fit.cov).logpdf(fit.theta)

    return Case(add, data, reference, (), {"set_data": "table"})


def sequence(order, groups=None):
    """Six events of two states; with groups, the second has the table of the first reversed."""
    data = np.array([0, 1, 1, 0, 0, 1])
    design = np.array([[1.0, 0], [0, 1], [1, 1], [-1, 2]])[: 2**order, None] * [[0], [1]]

    def add(theta, **kwargs):
        table = pm.math.softmax((design * theta).sum(axis=-1), axis=-1)
        table = pt.stack([table, table[:, ::-1]]) if groups else table
        return gd.MarkovSequence("x", table, groups=groups, n_events=6, condition_on=0, **kwargs)

    def reference(theta):
        table, animal = special.softmax(design @ theta, axis=-1), np.array(groups or [0] * 6)
        words = [tuple(data[animal == each]) for each in np.unique(animal)]
        pairs = zip([table, table[:, ::-1]], words, strict=False)
        return sum(np.log(word_probabilities(own, len(word))[word]) for own, word in pairs)

    return Case(add, data, reference, (2 if groups else 1,))


CASES = {
    "network": network(),
    "network with offsets": network(offset=True),
    "network with missing cells": network(missing=True),
    "MinInfo": mininfo(),
    "PseudoMinInfo": pseudo_mininfo(),
    "sequence": sequence(1),
    "second-order sequences of two animals": sequence(2, [0, 1, 0, 0, 1, 1]),
    "network with a loop": network(more=[("c", "a")], feedback=True),
    "network with an input": network(more=[("u", "c")], inputs=["u"]),
    "network with a loop, an input, a hidden cause, noise, offsets and missing cells": network(
        missing=True,
        offset=True,
        noise=0.4,
        more=[("c", "a"), ("h", "a"), ("h", "b"), ("h", "c"), ("u", "c")],
        feedback=True,
        hidden=["h"],
        inputs=["u"],
    ),
    "network with noise": network(noise=0.4),
    "network with a link, by group": network_by_group(),
    "network with counts": network_with_readings(counts=True),
    "network with a limit": network_with_readings(counts=False),
}
