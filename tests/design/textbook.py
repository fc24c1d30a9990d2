"""Regression designs whose optima are known."""

import itertools

import numpy as np
import pandas as pd

import pm_gaussdep as gd

#: The largest determinant of an n × n matrix of ±1 (Hadamard's problem; OEIS A003433).
MAXIMAL_DETERMINANTS = {
    4: 16,
    5: 48,
    6: 160,
    7: 576,
    8: 4096,
    9: 14336,
    10: 73728,
    11: 327680,
    12: 2985984,
}


def factorial(factors, levels=(-1.0, 1.0)):
    names = [f"x{k}" for k in range(factors)]
    return pd.DataFrame(itertools.product(levels, repeat=factors), columns=names)


def surface(factors, levels):
    table = factorial(factors, np.linspace(-1, 1, levels))
    pairs = itertools.combinations_with_replacement(table.columns, 2)
    return table.assign(**{f"{a}*{b}": table[a] * table[b] for a, b in pairs})


def regression(table):
    inputs = list(table.columns)
    return gd.SEM(gd.Network([(x, "y") for x in inputs], inputs=inputs), 0, 1, 1)
