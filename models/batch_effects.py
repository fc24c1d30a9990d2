"""A network measured on several days, with partly pooled intercepts for each. Simulated data."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pm_gaussdep as gd

rng = np.random.default_rng(1)
net = gd.Network([("a", "b"), ("b", "c")])
tables = [
    gd.SEM(net, rng.normal(1, 0.5, 3), [0.8, -0.6], 0.4)
    .simulate([({}, 40)], rng)[0]
    .assign(day=day)
    for day in ["Mon", "Tue", "Wed", "Thu", "Fri"]
]
data = pd.concat(tables, ignore_index=True)

with pm.Model():
    sem = gd.SEM.prior(net, data, groups="day")
    gd.GaussianNetwork("x", sem, groups="day", observed=data)
    idata = pm.sample(random_seed=1)

print(az.summary(idata, var_names=["w", "m"]))
