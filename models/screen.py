"""From a single-cell screen in an AnnData to its graph, and to the guides to order next."""

import anndata
import numpy as np
import pandas as pd
from scipy import sparse

import pm_gaussdep as gd

# A simulated screen stands in for anndata.read_h5ad(...). Guides knock down six of twelve genes,
# and a receptor that was not measured.
rng, genes = np.random.default_rng(0), [f"G{k}" for k in range(12)]
edges = {
    (0, 1): 0.8,
    (1, 2): 0.7,
    (2, 0): -0.6,
    (2, 6): 0.8,
    (6, 7): 0.9,
    (3, 4): -0.7,
    (5, 8): 0.8,
}
weights = np.zeros((12, 12))
weights[*np.transpose(list(edges))] = list(edges.values())
target = rng.choice(["non-targeting", "receptor", *genes[:6]], 4_000, p=[0.3, *[0.1] * 7])
batch, depth = rng.integers(2, size=4_000), rng.normal(0, 0.4, 4_000)
pushes = -0.8 * (target[:, None] == genes) + 0.3 * rng.standard_normal((4_000, 12))
pushes[:, 3] -= 0.8 * (target == "receptor")
levels = pushes @ np.linalg.inv(np.eye(12) - weights) + rng.normal(0, 0.2, (2, 12))[batch]
adata = anndata.AnnData(
    sparse.csr_matrix(rng.poisson(np.exp(3 + levels + depth[:, None])).astype(np.float32)),
    obs=pd.DataFrame({"gene": target, "batch": batch, "total": np.exp(depth)}).rename(index=str),
    var=pd.DataFrame(index=genes),
)

# The counts go in as they are. With a whole transcriptome, nodes= chooses the genes, and the others
# give each cell's depth, so that readings= is not needed.
readings = gd.Readings(counts=True, depth="total")
result = gd.sample_structure(
    adata, shifts="gene", groups="batch", readings=readings, random_seed=1, progressbar=False
)
print(result)
strengths = result.perturbations().query("nominal")["mean"]
print(strengths.round(2))
print(result.undecided_edges()["reason"])
gd.plot_edge_probabilities(result, around="G2")

# Each candidate is one more guide of the usual strength, in 400 cells.
candidates = {gene: [({}, 400, {gene: strengths.median()})] for gene in genes}
print(result.rank_designs(candidates, random_seed=1, progressbar=False).head(5).round(2))
