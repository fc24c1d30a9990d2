# %% [markdown]
# # A recording: what two electrodes say about a picture
#
# A person looked at pictures of faces and houses while an EEG headband recorded the voltage behind
# each ear. We will ask when those two electrodes tell a face from a house, and whether they say the
# same thing or different things.
#
# ## The idea
#
# **Information** measures how much a reading reduces your uncertainty. If faces and houses are
# equally common, a reading that always tells them apart gives one bit, and a useless one gives
# none. The two electrodes are our **sources**, and the kind of picture is the **target**. Two
# sources can inform about a target in three ways, which these simulated trials show.

# %% alt="Three scatter plots of two sources: redundant, unique and synergistic"
import os
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pooch
import xarray as xr
from scipy import signal

import pm_gaussdep as gd

rng = np.random.default_rng(1)
face = rng.random(400) < 0.5
shared, a, b = rng.normal(size=(3, 400))
toys = {
    "Redundant": (3 * face + shared + 0.2 * a, 3 * face + shared + 0.2 * b),
    "Unique to left": (3 * face + a, b),
    "Synergy": (face + 2 * shared + 0.2 * a, 2 * shared + 0.2 * b),
}
_, axes = plt.subplots(1, 3, figsize=(8.5, 3), layout="constrained")
for ax, (title, (left, right)) in zip(axes, toys.items(), strict=True):
    ax.scatter(left[face], right[face], 8, marker="o", label="face")
    ax.scatter(left[~face], right[~face], 8, marker="^", label="house")
    ax.set(title=title, xlabel="Left source", ylabel="Right source")
axes[0].legend()

# %% [markdown]
# In the first panel, either source separates the pictures, and the other adds nothing. Their
# information is **redundant**. In the second, only the left source helps, so its information is
# **unique**. In the third, neither is of much use alone, but the right source measures the noise
# that hides the signal in the left one. Together they separate the pictures well, which is
# **synergy**.
#
# Real data mix all three. A **partial information decomposition** (PID) splits the total into four
# amounts, called **atoms**: redundant, unique to each source, and synergy. `gd.pid_posterior` takes
# a table and returns posterior draws of them. Here are the medians for the three panels, in bits.
# The atom `unique_0` belongs to the first source, and `unique_1` to the second.

# %%
medians = {}
for title, (left, right) in toys.items():
    table = pd.DataFrame({"left": left, "right": right, "face": face})
    toy = gd.pid_posterior(
        table, sources=("left", "right"), target="face", random_seed=1
    )
    medians[title] = toy.posterior["pid"].median(["chain", "draw"]).to_series()
print(pd.DataFrame(medians).round(2))

# %% [markdown]
# ## The recording
#
# Alexandre Barachant published these six runs of one person with
# [muse-lsl](https://github.com/alexandrebarachant/muse-lsl), under the BSD 3-clause licence. This
# cell downloads them once, unless they are in the folder that `GAUSSDEP_DATA` names.

# %%
commit = "53c07a324ee43902beb373db8062fad532d520bb"
source = "https://raw.githubusercontent.com/alexandrebarachant/muse-lsl/"
source += f"{commit}/data/visual/N170/subject1/session1/"
folder = os.getenv("GAUSSDEP_DATA") or pooch.os_cache("pm_gaussdep")
cache = Path(folder, "muse_n170")
runs = {
    "15.30.01": "f0b0732555601a258f0764f4c3f4d6d8826977893b4fd2a742199f34e2d3ca99",
    "15.32.50": "77d013eadb1af31e2f8aa07733e4027cf338119ca7bd5af054b10f2b92cf959e",
    "15.35.26": "ea9c15c8a96e501fbd5a042a97b651c36e73813e09c7d305a26f8e3a5aab5939",
    "15.40.17": "6fb52e15b0bbbd268147f3950688a1d10cca7532c06997762905617ca8fb0f75",
    "15.42.33": "b8b2de836288ea2ee0fcff88261cf153fc69389c9780059041471d4f4921d15a",
    "15.45.08": "e80e5280bff9aef8ea05abff9e394c57623fcaad7685ed6b690766f139dacf11",
}
files = {f"data_2017-09-13-{start}.csv": runs[start] for start in runs}
paths = [pooch.retrieve(source + f, files[f], f, cache) for f in files]

# %% [markdown]
# Each file holds 256 voltages a second for each electrode, and a marker that is 1 when a house
# appears and 2 when a face does. TP9 is the electrode behind the left ear, and TP10 the one behind
# the right. We filter out slow drift and fast noise, and cut out one **trial** for each picture,
# from 0.1 s before it to 0.6 s after. A trial that spans 100 µV or more probably holds a blink or a
# movement, so we leave it out.
#
# The result is an xarray of trials by times by channels, with each trial's picture as a coordinate.
# Any recording in this form will work in the rest of the tutorial.

# %%
channels, window = ["TP9", "TP10"], np.arange(-26, 155)
band = signal.butter(4, (1, 30), "bandpass", fs=256, output="sos")


def read_trials(path):
    run = pd.read_csv(path)
    voltage = signal.sosfiltfilt(band, run[channels], axis=0)
    marker = run["Marker0"].iloc[-window[0] : -window[-1]]  # whole trials only
    shown = marker[marker > 0].map({1: "house", 2: "face"})
    trials = voltage[shown.index.to_numpy()[:, None] + window]
    trials = xr.DataArray(trials, dims=("trial", "time", "channel"))
    return trials.assign_coords(
        picture=("trial", list(shown)), time=window / 256, channel=channels
    )


every = xr.concat([read_trials(path) for path in paths], "trial")
eeg = every[(every.max("time") - every.min("time") < 100).all("channel")]
eeg["time"].attrs["units"] = "s"
print(len(eeg), "of", len(every), "trials kept")

# %% alt="Mean voltage against time at both electrodes; faces give a dip and then a peak"
means = eeg.groupby("picture").mean().rename("Mean voltage (µV)")
means.plot.line(x="time", col="channel", figsize=(8.5, 3))

# %% [markdown]
# On average, a face gives a dip just after 0.2 s and a peak just before 0.3 s, at both electrodes.
# The averages cannot tell us whether the second electrode adds anything to the first. That depends
# on how the two vary together from trial to trial.
#
# ## Atoms against time
#
# The call is the one that we used on the simulated trials. `sample_dim` names the dimension that
# holds the repeats, and we get a posterior at every time. It needs no MCMC, so there are
# no chains to check. The model takes the voltages to be Gaussian for each kind of picture, and
# first replaces them by Gaussian values of the same rank, so that a few wild trials cannot
# decide the result.
#
# With 181 times, some atoms will look large by chance. `gd.pid_test` shuffles the pictures among
# the trials to see what chance can do. It finds **clusters**, which are runs of neighbouring times
# with high values, and compares each with the largest cluster of every shuffle.

# %% alt="Four atoms against time, with peaks near 0.21 s and 0.29 s and no synergy"
roles = {
    "sources": ("TP9", "TP10"),
    "target": "picture",
    "sample_dim": "trial",
}
options = {"random_seed": 1}

idata = gd.pid_posterior(eeg, **roles, **options)
test = gd.pid_test(eeg, cluster="time", progressbar=False, **roles, **options)
clusters = test.clusters.query("p_value <= 0.05")
print(clusters.sort_values(["atom", "start"]).round(3).to_string(index=False))
gd.plot_pid(idata, test=test, ci_prob=0.9)

# %% [markdown]
# In the table, `joint` is the total of the four atoms, and `mass` is the size of a cluster. The
# electrodes tell the pictures apart in three periods, near 0.21, 0.29 and 0.43 s. In the figure,
# the first two are made mostly of redundant information and of information unique to TP10. Synergy
# stays at zero.
#
# Read the bars under the curves with care. Each says that the electrodes carry information
# somewhere in that period, and only the bands say how much of it is which atom. The p-values allow
# for the many times, but not for our looking at several atoms. One weak cluster lies just before
# the picture, when the brain cannot have recognised a face. It is probably chance, or the work of
# our filter, which spreads a response backward in time. We rely only on the three strong periods.
#
# ## A closer look at the peak
#
# Information theory fixes what each source says alone and what both say together. That makes three
# numbers for four atoms, so a PID needs one more rule, called a **measure**. The default, Idep,
# counts as unique the least that a source adds in any of several simpler models of the data.
# Another, MMI, takes all that the weaker source says to be redundant. A conclusion is safer if it
# holds under both.

# %%
total = idata.posterior["pid"].sum("atom").median(["chain", "draw"])
peak = total.idxmax().item()
print(f"The total peaks at {peak:.2f} s, with {total.max():.3f} bit")

both = gd.pid_posterior(
    eeg.sel(time=peak), measure=["idep", "mmi"], **roles, **options
)
print(az.summary(both, kind="stats", ci_prob=0.9, round_to=3))

# %% [markdown]
# Under both measures, a little more than half of the total is redundant, and the interval of that
# atom stays well above zero. Neither finds clear synergy. They differ about TP10: its unique
# information is above zero under Idep, but its interval reaches zero under MMI. Remember too that
# we picked the time with the largest total, which flatters all of these numbers a little.
#
# ## Conclusion
#
# In this person, the voltage behind the ears tells faces from houses most clearly between 0.2 and
# 0.3 s after the picture. Even then one moment of one trial gives only 0.04 of the one bit that
# would settle the question. The two electrodes largely say the same thing, and there is no sign
# that they must be read together. If you could keep only one, the evidence leans towards the right.
#
# One person is not a population. The [guide to recordings](../recordings.md) shows how to combine
# subjects, compare conditions and convert epochs from MNE. The
# [guide to decomposition](../decomposition.md) covers other kinds of source and target.
