"""Each node's undisturbed level and spread, which set the units of the prior."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pm_gaussdep._shared.types import Flags, Floats
from pm_gaussdep.structure.core.records import Experiment

_ITERATIONS = 15
_IQR_OF_NORMAL = 1.349
#: Prior chance that a free cell is far from its baseline, in a row with and without a target.
_DISTURBED = (0.2, 0.02)
#: A disturbed cell follows Student's t with 3 df, whose peak is this share of the normal's.
_DISTURBED_SPREAD, _T_PEAK = 5.0, 0.92
#: Loud rows are a minority. Their share starts here, and a part of a row keeps it above 0.
_LOUD_SPREAD, _FIRST_SHARE, _MOST_SHARE, _PRIOR_LOUD_ROWS = 3.0, 0.2, 0.5, 0.1
#: The bulk may be at most this many times narrower than its quartiles say, or ties collapse it.
_MOST_NARROWING = 3
#: A node with fewer free rows has no baseline but its own settings.
_FEWEST_ROWS = 3
#: Rounding swallows less than this share of a column's sum of squares, even in doubled precision.
RESOLUTION = 1e-28


class Baseline(NamedTuple):
    """Each node's level and spread when undisturbed, and the rows that are noisier than most."""

    centre: Floats
    scale: Floats
    loud: Flags


def finest_scale(values: Floats, centre: Floats) -> Floats:
    """Return the smallest unit in which each column's cross-products stay accurate."""
    return np.sqrt(RESOLUTION * ((values - centre) ** 2).sum(axis=0))


def find_baseline(experiment: Experiment) -> Baseline:
    """Fit each column as a normal bulk plus disturbed cells, setting aside rows that are loud.

    Knock-outs move their descendants far, so the plain mean and standard deviation describe the
    design more than the noise. The result follows any shift or rescaling of a column.
    """
    values, touched = experiment.values, experiment.touched
    usable = ~touched | ((~touched).sum(axis=0) < _FEWEST_ROWS)
    free = np.where(usable, values, np.nan)
    lower, centre, upper = np.nanquantile(free, [0.25, 0.5, 0.75], axis=0)
    start = np.where(upper > lower, (upper - lower) / _IQR_OF_NORMAL, values.std(axis=0))
    start[start == 0] = 1.0  # leaving out a condition can leave a column constant
    least = np.maximum(start / _MOST_NARROWING, finest_scale(values, centre))
    scale = np.maximum(start, least)

    treated = experiment.treated
    chance = np.where(treated, *_DISTURBED)[:, None]
    share = _FIRST_SHARE
    for _ in range(_ITERATIONS):
        deviations = values - centre
        squares = (deviations / scale) ** 2
        # Densities in units of the standard normal's peak.
        far = chance * _T_PEAK / _DISTURBED_SPREAD / (1 + squares / (3 * _DISTURBED_SPREAD**2)) ** 2
        quiet = (1 - chance) * np.exp(-squares / 2)
        noisy = (1 - chance) * np.exp(-squares / (2 * _LOUD_SPREAD**2)) / _LOUD_SPREAD
        log_ratio = (np.log((noisy + far) / (quiet + far)) * usable).sum(axis=1)
        loud = ~treated * expit(np.log(share / (1 - share)) + log_ratio)
        share = min(_MOST_SHARE, (loud.sum() + _PRIOR_LOUD_ROWS) / ((~treated).sum() + 1))

        weights = quiet / (quiet + far) * usable * (1 - loud[:, None])
        total = np.maximum(weights.sum(axis=0), 1.0)
        step = (weights * deviations).sum(axis=0) / total
        scatter = (weights * (deviations - step) ** 2).sum(axis=0)
        centre = centre + step
        # The quartiles' spread counts as half a row.
        scale = np.maximum(np.sqrt((scatter + start**2 / 2) / (total - 0.5)), least)
    doses = experiment.inputs & (np.ptp(values, axis=0) > 0)
    centre[doses], scale[doses] = values[:, doses].mean(axis=0), values[:, doses].std(axis=0)
    return Baseline(centre, scale, loud > 0.5)
