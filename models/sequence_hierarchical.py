"""Memory, or just animals that differ and drift: a hierarchical model of successive turns.

Each animal has its own bias, which changes from one period of the recording to the next, and all
share one effect of the last turn. The pooled information then splits into memory and variability,
each with an interval.
"""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from scipy.linalg import helmert

import pm_gaussdep as gd

# 30 animals, with 60 to 120 turns each. They differ, drift left, and tend to repeat a turn.
rng = np.random.default_rng(1)
rows = []
for animal, lean in enumerate(rng.normal(0, 0.8, 30)):
    left = rng.logistic() < lean - 1
    for step in range(rng.integers(60, 121)):
        left = rng.logistic() < lean + (step / 60 - 1) + (0.3 if left else -0.3)
        rows.append((animal, step // 15, "left" if left else "right"))
data = pd.DataFrame(rows, columns=["animal", "period", "turn"])

# Each period of each animal gets a table of its own.
turns = gd.Sequences("turn", groups=["animal", "period"], data=data)
animal, period = np.transpose(turns.groups)
time = 2 * period[:, None] / period.max() - 1

# Effects on the log-probability of the next turn add up to 0, so they are written as contrasts
# between the states. Any number of states will do.
contrasts = helmert(len(turns.states))
free = len(contrasts)

with pm.Model(coords=turns.coords) as model:
    course = pm.Normal("course", 0, 1.5, shape=(period.max() + 1, free))  # shared, of any shape
    spread = pm.HalfNormal("spread", 1, shape=2)  # of the animals' levels, and of their trends
    own = pm.Normal("own", 0, 1, shape=(2, animal.max() + 1, free))[:, animal]
    # The data say how strong the memory is. With a fixed scale, the doubt about each of its entries
    # would count as information.
    pattern = pm.Normal("pattern", 0, 1, shape=(free, free))
    carry_over = pm.Deterministic("carry_over", pm.HalfNormal("strength", 1) * pattern)

    bias = (course[period] + spread[0] * own[0] + spread[1] * own[1] * time) @ contrasts
    memory = contrasts.T @ carry_over @ contrasts  # (last turn, next turn)
    transition = pm.math.softmax(bias[:, None, :] + memory, axis=-1)

    gd.MarkovSequence("turns", transition, observed=turns)
    gd.SequenceInformation("information", transition, split=True, weights=turns)
    idata = pm.sample(random_seed=1)

names = ["carry_over", "information", "spread"]
print(az.summary(idata, var_names=names, ci_prob=0.9, round_to=4).to_string())
print(gd.sequence_partition("turn", groups="animal", data=data, random_seed=1))
