"""Tables of a -> b, with the weight 0.5, whose noise is not what a network assumes."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

ROWS = 384
PLATE = np.arange(ROWS) // 32


def table(a, noise):
    return pd.DataFrame({"a": a, "b": 0.5 * a + noise, "plate": PLATE})


def unequal_noise(rng):
    a, noise = rng.normal(size=(2, ROWS))
    return table(a, a * noise)


def heavy_tails(rng):
    return table(*rng.normal(size=(2, ROWS)) / np.sqrt(rng.chisquare(5, ROWS) / 5))


def series(rng):
    return table(*lfilter([1], [1, -0.85], rng.normal(size=(2, ROWS + 100)))[:, 100:])


def plates(rng, size=1.0):
    return table(*rng.normal(size=(2, ROWS)) + size * rng.normal(size=(2, 12))[:, PLATE])


def gaps(rng):
    """The child is measured only where its parent is high."""
    a, noise = rng.normal(size=(2, ROWS))
    return table(a, np.where(a > 0.4, noise, np.nan))


FAULTS = {"unequal noise": unequal_noise, "a series": series, "named plates": plates, "gaps": gaps}
FAULTS |= {"heavy tails": heavy_tails, "unnamed plates": plates}
