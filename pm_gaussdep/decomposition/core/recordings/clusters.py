"""Family-wise p-values from surrogates that were made alike at every place.

Statistics are arrays ``(draw, place, quantity)`` in which draw 0 is the data. Each quantity is a
family of its own. Every step treats the data as one more surrogate, so the tests are exact.
"""

import numpy as np
from scipy import ndimage

from pm_gaussdep._shared.types import Floats, Ints

#: A place joins a cluster when its statistic is in this upper share of its own surrogates.
CLUSTER_SHARE = 0.05
ROUNDING = 1e-12


def against_largest(statistics: Floats) -> Floats:
    """Return the share of draws whose largest statistic reaches the data's at each place."""
    ordered = np.sort(statistics.max(axis=1), axis=0)
    pairs = zip(ordered.T, statistics[0].T, strict=True)
    below = np.column_stack([np.searchsorted(null, own - ROUNDING) for null, own in pairs])
    return (len(ordered) - below) / len(ordered)


def cluster_masses(statistics: Floats, length: int) -> tuple[Floats, Ints]:
    """Return the mass of the cluster that holds each place, and the labels of the data's clusters.

    Places come in lines of ``length`` neighbours. A cluster is a run of them above their
    thresholds, and its mass is their summed excess over those thresholds. Label 0 is no cluster.
    """
    threshold = np.quantile(statistics, 1 - CLUSTER_SHARE, axis=0, method="lower")
    masses, own = np.empty(statistics.shape), np.empty(statistics.shape[1:], dtype=int)
    along = np.array([[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    for quantity in range(statistics.shape[-1]):
        with np.errstate(invalid="ignore"):  # tied columns can make surrogates infinite
            excess = statistics[..., quantity] - threshold[:, quantity]
        labels = ndimage.label(excess.reshape(-1, length) > ROUNDING, along)[0].reshape(
            excess.shape
        )
        sums = np.bincount(labels.ravel(), np.where(labels, excess, 0).ravel())
        masses[..., quantity], own[:, quantity] = sums[labels], labels[0]
    return masses, own
