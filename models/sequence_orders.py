"""How far back does an animal remember? Markov orders, compared on stretches that are left out.

Every model gives each animal its own bias and allows for drift, since either would otherwise pass
for a longer memory.
"""

import arviz as az
import numpy as np
import pymc as pm
from scipy.special import softmax

import pm_gaussdep as gd

# 20 animals, each watched for 8 periods of 25 turns. A turn depends on the last two.
rng = np.random.default_rng(2)
animal, period = np.divmod(np.arange(20 * 8), 8)
stretch = np.repeat(np.arange(20 * 8), 25)
lean = rng.normal(0, 0.5, 20)[animal] + (period - 3.5) / 4
odds = lean[:, None] + [-1.0, -0.3, 0.3, 1.0]  # after 00, 01, 10 and 11
truth = softmax(odds[..., None] * [0, 1], axis=-1)
turns = pm.draw(gd.MarkovSequence.dist(truth, groups=stretch), random_seed=rng)

fits = {}
for order in (1, 2, 3):
    with pm.Model():
        own = pm.ZeroSumNormal("own", pm.HalfNormal("spread"), shape=20)
        course = pm.Normal("course", 0, 1.5, shape=8)
        past = pm.ZeroSumNormal("past", shape=2**order)
        right = pm.math.sigmoid((own[animal] + course[period])[:, None] + past)
        transition = pm.math.stack([1 - right, right], axis=-1)
        # Every order takes the same first three turns as given, and scores the same others.
        gd.MarkovSequence("turns", transition, observed=turns, groups=stretch, condition_on=3)
        idata = pm.sample(random_seed=rng)
        pm.compute_log_likelihood(idata)
    fits[f"order {order}"] = idata

print(az.compare(fits))
print(az.summary(fits["order 2"], var_names=["past"], ci_prob=0.9))
