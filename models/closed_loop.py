"""Fit, choose, simulate and refit: find an unknown graph with few knock-outs."""

import pandas as pd

import pm_gaussdep as gd

# The truth stands in for the laboratory. The learner sees only the rows that it returns.
net = gd.Network(
    [("PKC", "PKA"), ("PKA", "Raf"), ("Raf", "Mek"), ("Mek", "Erk"), ("PKC", "Jnk"), ("Erk", "Akt")]
)
laboratory = gd.SEM(net, intercepts=2.0, weights=[0.8, -0.6, 0.9, 0.7, 0.5, 0.6], sigma=0.5)
candidates = {f"{node} off": [({node: 0.0}, 20)] for node in net.nodes}

data, do = laboratory.simulate([({}, 200)], random_seed=0)
result = gd.sample_structure(data, do, random_seed=0, progressbar=False)

for step in range(1, 5):
    undecided = result.undecided_edges()
    if undecided.empty:
        break
    ranking = result.rank_designs(candidates, random_seed=step, progressbar=False)
    choice = ranking.index[0]
    print(f"{len(undecided)} undecided; run {choice} for {ranking['mean'].iloc[0]:.1f} bits")

    new_data, new_do = laboratory.simulate(candidates[choice], random_seed=step)
    data = pd.concat([data, new_data], ignore_index=True)
    do = pd.concat([do, new_do], ignore_index=True)
    result = gd.sample_structure(data, do, random_seed=step, progressbar=False)

print(result)
print(result.predict({"PKA": 0.0, "Jnk": 0.0}, random_seed=0).round(2))
