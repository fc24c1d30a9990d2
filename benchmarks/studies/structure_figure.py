"""The README's figure: a graph learned from simulated knock-outs, which passes its own check.

Run as ``python -m benchmarks.studies.structure_figure``.
"""

import matplotlib.pyplot as plt

import pm_gaussdep as gd
from benchmarks._common import ROOT, arguments

WEIGHTS = {
    ("PKC", "Raf"): 0.6,
    ("PKA", "Raf"): -0.7,
    ("Raf", "Mek"): 0.9,
    ("Mek", "Erk"): 0.8,
    ("PKA", "Akt"): 0.5,
    ("Erk", "Akt"): 0.6,
    ("PKC", "P38"): 0.7,
    ("P38", "Jnk"): -0.6,
    ("Plcg", "PIP2"): 0.7,
}


def main() -> None:
    """Learn the graph from 200 controls and three knock-outs, and draw it."""
    truth = gd.SEM(gd.Network(WEIGHTS), intercepts=2.0, weights=WEIGHTS, sigma=0.7)
    design = [({}, 200), *(({node: 0.0}, 20) for node in ("PKC", "PKA", "Mek"))]
    result = gd.sample_structure(*truth.simulate(design, 1), random_seed=1, progressbar=False)
    if len(findings := result.check()):
        raise SystemExit(f"The result does not pass its check:\n{findings}")
    print(result)
    figure, axes = plt.subplots(1, 2, figsize=(12, 5), width_ratios=(4, 3), layout="constrained")
    gd.plot_network(result, ax=axes[0])
    gd.plot_edge_probabilities(result, ax=axes[1])
    if not arguments().quick:
        figure.savefig(ROOT / "docs/figures/structure_learned.png", dpi=85)


if __name__ == "__main__":
    main()
