# %% [markdown]
# # A series: does the breath drive the heart?
#
# A patient slept in a laboratory while instruments recorded the heart rate, the volume of the chest
# and the oxygen in the blood, twice a second. Heart rate and breath rise and fall together. We will
# ask which of them leads, and then what one deep breath does to the heart.
#
# ## The idea
#
# A correlation has no direction, but time has. The **transfer entropy** from `a` to `b` is what the
# past of `a` tells about the next value of `b`, beyond what the past of `b` already tells. It is
# measured in **bits**. One bit halves the width of a prediction, and 0.1 bit narrows it by 7%.
#
# In these simulated series, `a` swings to and fro by itself, and `b` follows it one step later.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pooch
import pymc as pm

import pm_gaussdep as gd

toy = gd.Network([("a[t-1]", "a"), ("a[t-2]", "a"), ("a[t-1]", "b")], lags=2)
truth = gd.SEM(toy, intercepts=0, weights=[1.2, -0.7, 1.0], sigma=1)
simulated, _ = truth.simulate([({}, 2000)], random_seed=1)


def bits(flow):
    draws = flow.posterior["transfer_entropy"]
    ends = draws.quantile([0.05, 0.5, 0.95], ["chain", "draw"])
    return ends.to_series().unstack("quantile").dropna().round(3)


print(bits(gd.transfer_entropy(simulated, random_seed=1)))

# %% [markdown]
# The columns are the lower end of a 90% interval, the median, and the upper end. Information flows
# from `a` to `b`, and none flows back.
#
# A value some steps ago is called a **lag**. The function chose how many lags to use, and that
# matters. With too few, the past of `b` stands in for the forgotten past of `a`, and a flow appears
# where there is none:

# %%
print(bits(gd.transfer_entropy(simulated, lags=1, random_seed=1)))

# %% [markdown]
# ## The recording
#
# Rigney and colleagues (1993) gave these data to a contest in forecasting, and
# [JIDT](https://github.com/jlizier/jidt) distributes them under the GPL-3 licence. This cell
# downloads them once, unless they are in the folder that `GAUSSDEP_DATA` names. Sensors come loose
# later in the night, so we take the second hour. The times go in the index. If any were missing, no
# lag would reach across the gap.

# %% alt="Heart rate, chest volume and blood oxygen over three minutes"
name = "SFI-heartRate_breathVol_bloodOx.txt"
commit = "d773508cf9cd76f00c05ed41fd273cc868f79ca3"
source = f"https://raw.githubusercontent.com/jlizier/jidt/{commit}/demos/data/"
checksum = "1a8cc9b64defec0a58a90400b323017fbe6715b07e2de9f983bbae75435e3fb6"
folder = os.getenv("GAUSSDEP_DATA") or pooch.os_cache("pm_gaussdep")
path = pooch.retrieve(source + name, checksum, name, folder)

values = np.loadtxt(path, comments="%", encoding="latin-1") / [1, 1000, 1000]
times = pd.to_timedelta(np.arange(len(values)) / 2, "s")
hour = pd.DataFrame(values, times, ["heart", "chest", "oxygen"]).iloc[
    7200:14400
]

shown = hour.iloc[:360].set_axis(np.arange(360) / 2)
axes = shown.plot(
    subplots=True, legend=False, xlabel="Seconds", figsize=(8, 4)
)
for ax, label in zip(axes, ["Beats a minute", "Chest", "Oxygen"], strict=True):
    ax.set_ylabel(label)

# %% [markdown]
# Chest volume and oxygen are in the instruments' own units, which transfer entropy does not depend
# on.
#
# ## Who drives whom

# %% alt="Six transfer entropies with intervals, of which chest to heart is by far the largest"
flow = gd.transfer_entropy(hour, random_seed=1)
print(flow.posterior.attrs["source_lags"], flow.posterior.attrs["target_lags"])
gd.plot_transfer_entropy(flow, ci_prob=0.9)

# %% [markdown]
# The printed numbers are the lags that the data chose, for the sources and for each target's own
# past. The flow from chest to heart is about 0.06 bit, several times any other. The reverse flow is
# small, and may be nothing at all. The chest also tells about the oxygen to come.
#
# Two series also seem to drive each other if a third drives both. `given=` takes the third one's
# past into account. The flow from chest to heart remains, so oxygen does not explain it.

# %%
print(bits(gd.transfer_entropy(hour, given="oxygen", random_seed=1)))

# %% [markdown]
# ## What one breath does
#
# Transfer entropy says how much one series tells, but not whether it raises or lowers the other.
# For that we need a model. In a **network with lags**, each series is a weighted sum of earlier
# values, plus noise. Ours looks back eight steps, or four seconds. A **link** lets the two noises
# be correlated, for whatever happens within half a second. We keep the last ten seconds aside.

# %%
nodes = ["heart", "chest"]
past = [f"{node}[t-{lag}]" for node in nodes for lag in range(1, 9)]
edges = [(parent, child) for parent in past for child in nodes]
net = gd.Network(edges, links=[("heart", "chest")], lags=8)
seen, unseen = hour.iloc[:-20], hour.iloc[-20:]

with pm.Model():
    sem = gd.SEM.prior(net, seen)
    gd.GaussianNetwork("x", sem, observed=seen)
    idata = pm.sample(random_seed=1, progressbar=False)

draws = gd.SEM.from_posterior(net, idata)
print(bits(gd.transfer_entropy(draws)))

# %% [markdown]
# The model agrees with the table on the main flow, which is a good sign for both. Its intervals are
# narrower, because it takes the noise to be normal and of one size for the whole hour.
#
# Now we can try an experiment on the model. We hold the chest five units above its mean for one
# second, and then let it go.

# %% alt="Heart rate falls for two seconds after a deep breath, and then swings back"
breath = {"chest": seen["chest"].mean() + 5}
heart = draws.response([(breath, 2), ({}, 22)]).sel(node="heart")
change = heart - heart.sel(step=1, drop=True)
low, middle, high = change.quantile([0.05, 0.5, 0.95], ["chain", "draw"])

_, ax = plt.subplots(figsize=(6, 3), layout="constrained")
ax.plot(heart["step"] / 2, middle)
ax.fill_between(heart["step"] / 2, low, high, alpha=0.3)
ax.set(
    xlabel="Seconds after the breath begins", ylabel="Change in beats a minute"
)

# %% [markdown]
# The heart slows by about one and a half beats a minute, and is slowest 2 s after the breath
# begins. It then overshoots, and swings with the breaths that follow. This is what the model
# implies, and nobody did the experiment: it holds if nothing unrecorded drives both series.
#
# ## Does the model forecast?
#
# A model of a series should foresee data that it has not met. The band holds both the noise and our
# doubt about the weights.

# %% alt="Ten seconds of heart rate, with the band of its forecast"
ahead = draws.forecast(seen, steps=20, ci_prob=0.9, random_seed=1).loc["heart"]

_, ax = plt.subplots(figsize=(6, 3), layout="constrained")
ax.plot(
    np.arange(-39, 21) / 2, hour["heart"].iloc[-60:], "k.", label="Recorded"
)
ax.plot(ahead.index / 2, ahead["mean"], label="Forecast, with 90% band")
ax.fill_between(
    ahead.index / 2, ahead["ci_lower"], ahead["ci_upper"], alpha=0.3
)
ax.set(xlabel="Seconds after the last value seen", ylabel="Beats a minute")
ax.legend()

# %% [markdown]
# The forecast follows the first swing, and then settles to the mean while its band widens. The slow
# rise at the end carries the heart rate just past the band. Four seconds of the past cannot foresee
# it.
#
# ## Conclusion
#
# In this hour of sleep, the breath tells much more about the coming heart rate than the heart rate
# tells about the coming breath. A deep breath is followed by a short slowing of the heart.
#
# The [guide to series](../time.md) covers trials, categories and timed drugs, and shows
# how to learn the edges of a network with lags.
