"""Edge weights, a posterior PID and design scores from a simulated knock-out experiment."""

import arviz as az
import pymc as pm

import pm_gaussdep as gd

net = gd.Network([("Raf", "Mek"), ("PKA", "Raf"), ("PKA", "Mek")])
truth = gd.SEM(net, intercepts=2.0, weights=[0.8, -0.5, 0.4], sigma=0.5)
data, do = truth.simulate([({}, 60), ({"Mek": 0.0}, 30), ({"PKA": 0.0}, 30)], random_seed=1)

with pm.Model():
    sem = gd.SEM.prior(net, data, do)
    gd.GaussianNetwork("x", sem, do=do, observed=data)
    gd.PID("pid", sem, sources=("Raf", "PKA"), target="Mek")
    gd.DesignScore("score", sem, gd.candidate_designs(net, 40), given=gd.design_of(data, do))
    idata = pm.sample(random_seed=1)

print(az.summary(idata, var_names=["w", "pid"], kind="stats"))
print(gd.rank_designs(idata))
