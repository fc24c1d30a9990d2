"""Random networks for benchmarks and tests."""

import numpy as np

import pm_gaussdep as gd
from pm_gaussdep._shared.types import RandomSeed


def random_sem(nodes: int, edges: int, random_seed: RandomSeed = None) -> gd.SEM:
    """Return a model with ``edges`` random edges among ``G0, G1, ...``, in a random causal order.

    Weights are ±U(0.3, 1), sigmas U(0.5, 1), and intercepts put every node's mean in U(2, 4), so
    that setting a node to 0 is a knock-out.
    """
    rng = np.random.default_rng(random_seed)
    order = rng.permutation(nodes)
    pairs = np.column_stack(np.triu_indices(nodes, 1))
    chosen = order[pairs[rng.choice(len(pairs), edges, replace=False)]]
    labels = [f"G{node}" for node in range(nodes)]
    net = gd.Network([(labels[a], labels[b]) for a, b in chosen], nodes=labels)
    weights = rng.choice([-1, 1], edges) * rng.uniform(0.3, 1, edges)
    means = rng.uniform(2, 4, nodes)
    inherited = np.bincount(chosen[:, 1], weights * means[chosen[:, 0]], nodes)
    return gd.SEM(net, means - inherited, weights, rng.uniform(0.5, 1, nodes))


def random_pathway(nodes: int, random_seed: RandomSeed = None) -> gd.SEM:
    """Return `random_sem` with 1.5 edges a node, loops, two doses, a hidden cause and noise.

    One edge in five gets a partner that leads back with the opposite sign. Each dose acts on one
    node and the hidden cause on four, and the measurement sigma is 0.3.
    """
    rng = np.random.default_rng(random_seed)
    plain = random_sem(nodes, 3 * nodes // 2, rng)
    weights = dict(zip(plain.net.edges, plain.weights, strict=True))
    weights |= {(b, a): -0.3 * np.sign(w) for (a, b), w in list(weights.items())[::5]}
    targets = rng.choice(plain.nodes, 6, replace=False).tolist()
    weights |= dict.fromkeys(zip(["u", "v", *"hhhh"], targets, strict=True), 0.8)
    net = gd.Network(weights, nodes=plain.nodes, feedback=True, inputs=["u", "v"], hidden="h")
    return gd.SEM(net, plain.intercepts, weights, plain.sigma, measurement_sigma=0.3)


def confounded_pathway(nodes: int, edges: int, random_seed: RandomSeed = None) -> gd.SEM:
    """Return a pathway of any density whose hidden cause makes the covariance dense.

    A tenth of its edges get a weak negative edge in return. Two inputs, ``U0`` and ``U1``, each
    reach two nodes, a hidden cause ``H`` reaches half of them, and every reading has noise 0.3.
    """
    rng, base = np.random.default_rng(random_seed), random_sem(nodes, edges, random_seed)
    weights = dict(zip(base.net.edges, 0.7 * base.weights, strict=True))
    for parent, child in base.net.edges[: max(2, edges // 10)]:
        weights[child, parent] = -0.3 * np.sign(weights[parent, child])
    for cause, children in {"U0": 2, "U1": 2, "H": max(3, nodes // 2)}.items():
        for child in rng.choice(base.nodes, children, replace=False).tolist():
            weights[cause, child] = rng.uniform(0.5, 1)
    net = gd.Network(weights, nodes=base.nodes, feedback=True, inputs=["U0", "U1"], hidden="H")
    return gd.SEM(net, base.intercepts, weights, base.sigma, measurement_sigma=0.3)
