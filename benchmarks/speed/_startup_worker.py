"""One first run, in a new process. The arguments are the model, the sampler and the draws."""

import sys

import arviz as az
import pymc as pm

import pm_gaussdep as gd

model, sampler, draws = sys.argv[1:]
net = gd.Network([("Raf", "Mek"), ("PKA", "Raf"), ("PKA", "Mek")])
truth = gd.SEM(net, intercepts=2.0, weights=[0.8, -0.5, 0.4], sigma=0.5)
data, do = truth.simulate([({}, 60), ({"Mek": 0.0}, 30), ({"PKA": 0.0}, 30)], random_seed=1)

with pm.Model(coords=net.coords):
    if model == "plain":
        m, w = pm.Normal("m", 0, 5, dims="node"), pm.Normal("w", 0, 1, dims="edge")
        sigma = pm.HalfNormal("sigma", 1, dims="node")
        for j, node in enumerate(net.nodes):
            rows, mean = data[~do[node]], m[j]
            for k, (parent, child) in enumerate(net.edges):
                if child == node:
                    mean = mean + w[k] * rows[parent].to_numpy()
            pm.Normal(str(node), mean, sigma[j], observed=rows[node].to_numpy())
    else:
        sem = gd.SEM.prior(net, data, do)
        gd.GaussianNetwork("x", sem, do=do, observed=data)
    if model == "whole":
        gd.PID("pid", sem, sources=("Raf", "PKA"), target="Mek")
        gd.DesignScore("score", sem, gd.candidate_designs(net, 40), given=gd.design_of(data, do))
    idata = pm.sample(
        int(draws), chains=2, cores=1, nuts_sampler=sampler, random_seed=1, progressbar=False
    )

print(az.summary(idata, var_names=["w", "pid"] if model == "whole" else ["w"], kind="stats"))
if model == "whole":
    print(gd.rank_designs(idata))
