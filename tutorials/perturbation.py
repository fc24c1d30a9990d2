# %% [markdown]
# # A drug screen: from a textbook pathway to the next experiment
#
# Melanoma cells were treated with drugs, alone and in pairs, and the activity of their proteins was
# measured. We will write down what a textbook says about three of those proteins, let the data show
# where that is wrong, mend the model, and choose the experiment to run next.
#
# ## The idea
#
# A **network** is a drawing of what acts on what. Each measured protein is a **node**, and each
# arrow is an **edge** from a parent to its child. A drug is an **input**: the experimenter chooses
# its dose, so nothing points at it. In this pathway, the proteins ERK and AKT both switch on a
# third, S6K. The five drugs are inhibitors, and their names end in "i".

# %% alt="Five drugs act on ERK, AKT and S6K, and both ERK and AKT act on S6K"
import os
from pathlib import Path

import arviz as az
import pandas as pd
import pooch
import pymc as pm

import pm_gaussdep as gd

drugs = ["MEKi", "BRAFi", "PI3Ki", "AKTi", "mTORi"]
edges = [("ERK", "S6K"), ("AKT", "S6K"), ("mTORi", "S6K")]
edges += [("MEKi", "ERK"), ("BRAFi", "ERK"), ("PI3Ki", "AKT"), ("AKTi", "AKT")]
textbook = gd.Network(edges, inputs=drugs)
gd.plot_network(textbook)

# %% [markdown]
# The drawing stands for one linear equation for each node. A node equals an intercept, plus each of
# its parents times the **weight** of that edge, plus Gaussian noise:
#
# > S6K = m + w₁ × ERK + w₂ × AKT + w₃ × mTORi + noise
#
# The edges that are missing make the strongest claims. No path leads from mTORi to AKT, so this
# network says that the drug leaves AKT alone. The data can contradict that.
#
# ## The table
#
# The measurements are those of Korkut et al. (2015), as Yuan et al. (2021) published them with
# [CellBox](https://github.com/sanderlab/CellBox) under the MIT licence. This cell downloads them
# once, unless they are in the folder that `GAUSSDEP_DATA` names.

# %%
commit = "6bed6b941dad7c668f2f0d0daeb99ada2189b85d"
source = f"https://raw.githubusercontent.com/sanderlab/CellBox/{commit}/data/"
folder = os.getenv("GAUSSDEP_DATA") or pooch.os_cache("pm_gaussdep")
cache = Path(folder, "cellbox")
files = {
    "node_Index.csv": "50226e121a63462864c61e6aaed9cf401295f0f21e458515f7c389203c6b606a",
    "expr.csv": "1989245afbfe4697ea4634a15fa8ba4ca61b3d89ba723e4fcc232aa20331f32f",
    "pert.csv": "e617bbde190d585f58e737484b66bcfceae13cbcf9d31fe967078bab0ef5ea57",
}
paths = {f: pooch.retrieve(source + f, files[f], f, cache) for f in files}

# %% [markdown]
# We need one row for each treatment, and one column for each node and input. A protein's column
# holds the change in its active form from untreated cells. A drug's column holds the strength of
# its dose, with 0 for none.
#
# The screen has seven more drugs. We treat five of them as noise. The inhibitors of PKC and CDK4
# move S6K by routes outside our drawing, which would distort its weights, so we leave out the 24
# treatments that contain them. The check below could not have told us that, because it sees only
# the columns that are in the network.

# %%
names = pd.read_csv(paths["node_Index.csv"], header=None)[0]
levels = pd.read_csv(paths["expr.csv"], names=names)
doses = pd.read_csv(paths["pert.csv"], names=names).abs()

proteins = {"MAPKpT202": "ERK", "AKTpS473": "AKT", "p70S6KpT389": "S6K"}
data = levels[list(proteins)].rename(columns=proteins)
data[drugs] = doses[["aMEK", "aBRAFm", "aPI3K", "aAKT", "amTOR"]]
data = data[(doses["aPKC"] == 0) & (doses["aCDK4"] == 0)]
print(len(data), "treatments")
print(data.loc[[12, 79, 22, 77]].round(2))

# %% [markdown]
# ## Fit the textbook
#
# The model is ordinary PyMC with two new pieces. A `gd.SEM`, short for structural equation model,
# joins the network to its intercepts, weights and noise levels, and `gd.SEM.prior` gives those
# priors that suit the table's units. `gd.GaussianNetwork` is the likelihood, and finds its columns
# in the table by name.


# %%
def fit(net):
    with pm.Model():
        sem = gd.SEM.prior(net, data)
        gd.GaussianNetwork("x", sem, observed=data)
        return pm.sample(chains=4, random_seed=1, progressbar=False)


first = fit(textbook)
print(az.summary(first, var_names=["w", "sigma"])[["mean", "sd", "r_hat"]])

# %% [markdown]
# The chains agree, and every sign is the textbook's: the drugs lower their targets, and ERK and AKT
# raise S6K. Yet a posterior only says which weights are best for this drawing. It cannot say that
# the drawing is right.
#
# ## Check it
#
# `gd.SEM.from_posterior` turns the draws into one fitted network for each draw. `gd.check_network`
# then looks for patterns in the part of each node that its equation does not explain. It lists
# its **findings** with the worst first.

# %%
draws = gd.SEM.from_posterior(textbook, first)
findings = gd.check_network(draws, data)
print(findings[["kind", "node", "other", "size"]].round(2))
print(findings["remedy"][0])

# %% [markdown]
# The size of a `dependence` is a correlation, and 0.93 is very large. Row 77 of the table shows
# what was missed: mTORi alone *raises* AKT. The second finding says that AKTi also lowers ERK.
# The third concerns row 22, where two drugs together lower AKT by 3.3. Their separate effects, in
# rows 12 and 79, add up to 4.7.
#
# ## Mend it
#
# The check names what is missing, but not the mechanism. The drug might raise AKT by a route of its
# own. Or S6K might normally hold AKT down, so that inhibiting S6K releases it. That would be
# **feedback**, a loop in the network. We add both edges and let the data weigh them, and we add the
# edge for the second finding too.

# %% alt="The mended network with its weights; AKT and S6K form a loop"
more = [("mTORi", "AKT"), ("S6K", "AKT"), ("AKTi", "ERK")]
mended = gd.Network(edges + more, inputs=drugs, feedback=True)
second = fit(mended)
draws = gd.SEM.from_posterior(mended, second)
gd.plot_network(draws, ci_prob=0.9)

# %% [markdown]
# The labels give each weight's mean and standard deviation. Both routes seem to be at work, but the
# feedback from S6K to AKT is by far the least certain weight. The warning is about row 22 again.
# We follow its advice and compare a fit without that row, using `gd.fit_network`, which gives quick
# maximum likelihood estimates. We also repeat the check.

# %%
without = gd.fit_network(mended, data.drop(22)).to_dataframe()
print(without.loc[["mTORi -> AKT", "S6K -> AKT"], ["estimate", "se"]].round(2))
findings = gd.check_network(draws, data)
print(findings[["kind", "node", "other", "size"]].round(2))

# %% [markdown]
# The feedback shrinks but keeps its sign, and another extreme treatment takes over the warning: row
# 78 is the highest dose of mTORi. Dropping rows is no cure, and the check says why. The missing
# edges are gone from its list, but it finds `curvature`, which means that AKT does not follow S6K
# along a straight line. Strong treatments do less than a linear model expects. So the weights into
# AKT are averages over a curve, and we should trust them less than their intervals suggest.
#
# ## What do ERK and AKT say about S6K?
#
# Weights say how far a parent moves its child. **Information** says how well you could predict the
# child: one bit halves the standard deviation of your error. A **partial information
# decomposition** (PID) splits what two sources say about a target into four parts, called
# **atoms**. Information is *redundant* if either source gives it, *unique* to a source if only
# that one gives it, and *synergy* if it takes both. The default rule for the split is called Idep,
# and [the next tutorial](recording.md) shows the atoms in pictures.
#
# `gd.pid_posterior` works from the table, so it does not depend on our drawing. We name mTORi as a
# covariate, which removes its effect first.

# %% alt="Four atoms with intervals; synergy is the largest"
roles = {"sources": ("ERK", "AKT"), "target": "S6K", "covariates": ["mTORi"]}
atoms = gd.pid_posterior(data, **roles, random_seed=1)
gd.plot_pid(atoms, ci_prob=0.9)

# %% [markdown]
# Synergy is the largest atom, but it needs no chemical interaction. S6K is close to a weighted sum
# of the two, and once you know one part of a sum, the other part tells you much more. These atoms
# describe this mix of treatments. Their intervals are wide because neighbouring rows share a drug
# and are alike, so they count as a few independent runs, and not as 65 treatments.
#
# ## Choose the next experiment
#
# The open question is the feedback. Suppose that we can afford ten more dishes. We could repeat a
# drug at its highest dose. Or we could hold S6K at a low level by some means that touches nothing
# else, which is an **intervention**: it cuts every edge into that node.
#
# A **design** lists conditions, each with its number of rows. `gd.rank_designs` scores each
# candidate by how precisely we would know the effect of S6K on AKT after adding it to the
# experiments already done.

# %% alt="Six candidate experiments by score; holding S6K low is far ahead"
candidates = {
    f"more {drug}": [({drug: data[drug].max()}, 10)] for drug in drugs
}
candidates["hold S6K low"] = [({"S6K": -1.5}, 10)]
done = gd.design_of(data, net=mended)
ranking = gd.rank_designs(
    draws, candidates, done, target=("S6K", "AKT"), ci_prob=0.9
)
print(ranking.round(1))
gd.plot_design_ranking(ranking)

# %% [markdown]
# A score is one over the variance of the estimate. Holding S6K low scores about 170, which means a
# standard error near 0.08, and no drug gets below about 0.15. More mTORi hardly helps, although it
# is the drug that revealed the problem: it moves both routes at once, so it cannot tell them apart.
#
# ## Conclusion
#
# The textbook drawing misses a strong effect: inhibiting mTOR raises AKT. Feedback from S6K may
# carry part of it, but this screen cannot settle that. We chose the new edges after seeing the
# data, and the check still finds a curve on that very edge. Holding S6K low would test the feedback
# directly, and using two or three levels would show the curve as well.
#
# To go further, read the guides to [networks](../network.md) and [design](../design.md). If you
# have no drawing to start from, you can [learn the graph](../structure.md).
