"""How measurements, a count, a category and a direction depend on each other."""

import arviz as az
import numpy as np
import pymc as pm
from scipy import stats

import pm_gaussdep as gd

terms = [
    ("size", "visits"),
    ("size", "habitat"),
    {"drift": lambda heading, wind: np.cos(heading - wind)},
]
margins = {
    "size": stats.gamma(4, scale=0.5),
    "visits": stats.poisson(2),
    "habitat": ["forest", "marsh", "shore"],
    "heading": stats.vonmises(0.5),
    "wind": stats.vonmises(1.0),
}
data = gd.simulate_mininfo(margins, terms, [0.4, 1.0, -0.5, 1.5], 150, random_seed=1)

statistics = gd.Statistics(data, terms, reference={"habitat": "forest"})
with pm.Model(coords=statistics.coords):
    theta = statistics.prior("theta")
    gd.MinInfo("table", theta, statistics, observed=data)
    idata = pm.sample(random_seed=1)
    predictive = pm.sample_posterior_predictive(
        idata.isel(draw=slice(None, None, 10)), random_seed=1
    )

print(az.summary(idata))
tables = statistics.decode(predictive.posterior_predictive["table"])
print("Mean size, observed:", data.groupby("habitat")["size"].mean().round(2).to_dict())
print("Mean size, predicted:", tables.groupby("habitat")["size"].mean().round(2).to_dict())
