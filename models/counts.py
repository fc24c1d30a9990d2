"""Two genes counted in single cells, of which a third lack the first. Simulated data."""

import arviz as az
import numpy as np
import pymc as pm

import pm_gaussdep as gd

net = gd.Network([("knocked_out", "STAT1"), ("STAT1", "PSMB9")], inputs="knocked_out")
truth = gd.SEM(net, intercepts=[-6.5, -2.0], weights=[-1.5, 0.7], sigma=0.5)
total = np.random.default_rng(1).lognormal(8, 0.4, 3000).round()
design = [({}, 2000), ({"knocked_out": 1.0}, 1000)]
cells, _ = truth.simulate(design, random_seed=1, readings=gd.Readings(counts=True, depth=total))
cells["total"] = total

readings = gd.Readings(counts=True, depth="total")
with pm.Model():
    sem = gd.SEM.prior(net, cells, readings=readings)
    gd.GaussianNetwork("x", sem, readings=readings, observed=cells)
    idata = pm.sample(random_seed=1)

print(az.summary(idata, var_names=["w", "sigma"]))  # on the scale of log rates
