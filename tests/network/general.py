"""Networks with loops, inputs, hidden causes and measurement noise, and dense algebra for them."""

import itertools

import numpy as np
from hypothesis import strategies as st
from scipy import stats

import pm_gaussdep as gd

PATHWAY = gd.SEM(
    gd.Network(
        [
            *[("EGF", "EGFR"), ("EGFR", "MEK"), ("MEK", "ERK"), ("ERK", "EGFR"), ("ERK", "S6")],
            *[("MEKi", "ERK"), ("load", "EGFR"), ("load", "MEK"), ("load", "S6")],
        ],
        feedback=True,
        inputs=["EGF", "MEKi"],
        hidden="load",
    ),
    intercepts=[1.0, 0.5, -0.5, 0.3],
    weights=[1.2, 0.9, 0.8, -0.6, 0.7, -1.5, 0.5, 0.6, -0.7],
    sigma=[0.5, 0.6, 0.4, 0.7],
    measurement_sigma=[0.2, 0.1, 0.3, 0.2],
)


def random_model(seed, size=4, feedback=True, inputs=2, hidden=1, noise=0.3, links=0):
    rng, nodes = np.random.default_rng(seed), [f"n{j}" for j in range(size)]
    pairs = [(a, b) for a in nodes for b in nodes if (a != b if feedback else a < b)]
    edges = [pair for pair in pairs if rng.random() < 0.4]
    doses, causes = [f"u{k}" for k in range(inputs)], [f"h{k}" for k in range(hidden)]
    for label in doses + causes:
        children = rng.choice(nodes, rng.integers(1 + (label in causes), size + 1), replace=False)
        edges += [(label, str(child)) for child in children]
    edges = [edges[at] for at in rng.permutation(len(edges))]
    order = rng.permutation(nodes).tolist()
    linked = list(itertools.pairwise(nodes))[:links]
    net = gd.Network(
        edges, nodes=order, feedback=feedback, inputs=doses, hidden=causes, links=linked
    )
    weights = rng.uniform(0.4, 1, len(edges)) * rng.choice([-1, 1], len(edges))
    weights /= [size - 1 if parent in nodes else 1 for parent, _ in edges]
    sigma, scale = rng.uniform(0.5, 1.5, (2, size))
    intercepts, rho = rng.normal(size=size), rng.uniform(-0.5, 0.5, len(linked))
    return gd.SEM(net, intercepts, weights, sigma, noise * scale, correlations=rho)


def general_models(links=0):
    options = st.booleans(), st.integers(0, 2), st.integers(0, 2), st.sampled_from([0.0, 0.4])
    return st.builds(
        random_model, st.integers(0, 9999), st.integers(2, 5), *options, st.integers(0, links)
    )


def moments(sem, do, measured=True):
    """Treat inputs and hidden causes as nodes, and solve the equations as they stand."""
    net, size = sem.net, len(sem.nodes)
    labels = [*net.nodes, *net.inputs, *net.hidden]
    weights = np.zeros((len(labels),) * 2)
    for (parent, child), weight in zip(net.edges, sem.weights, strict=True):
        weights[labels.index(child), labels.index(parent)] = weight * (child not in do)
    solution = np.linalg.inv(np.eye(len(labels)) - weights)[:size]
    own = dict(zip(net.nodes, sem.intercepts, strict=True)) | do
    free = np.array([node not in do for node in net.nodes])
    variance = [*(free * sem.sigma**2), *[0] * len(net.inputs), *[1] * len(net.hidden)]
    noise = np.diag(measured * free * sem.measurement_sigma**2)
    mean = solution @ [own.get(label, 0.0) for label in labels]
    cov = np.diag(variance)
    for link, rho in zip(net.links, sem.correlations, strict=True):
        i, j = map(labels.index, link)
        cov[i, j] = cov[j, i] = rho * np.sqrt(cov[i, i] * cov[j, j])
    return mean, solution @ cov @ solution.T + noise


def row_densities(sem, values, mask, offsets=None):
    """SciPy's density of each row of the arrays that ``net.align`` gives."""
    net, size, result = sem.net, len(sem.nodes), []
    for row, (x, fixed) in enumerate(zip(values, mask[:, :size], strict=True)):
        do = {net.nodes[j]: x[j] for j in np.flatnonzero(fixed)}
        own = sem
        if offsets is not None:
            m = sem.intercepts + offsets[row]
            own = gd.SEM(
                net, m, sem.weights, sem.sigma, sem.measurement_sigma, correlations=sem.correlations
            )
        mean, cov = moments(own, do | dict(zip(net.inputs, x[size:], strict=True)))
        seen = np.flatnonzero(~fixed & ~np.isnan(x[:size]))
        normal = len(seen) and stats.multivariate_normal(mean[seen], cov[np.ix_(seen, seen)])
        result.append(normal.logpdf(x[seen]) if normal else 0.0)
    return np.array(result)


def fisher(sem, design, per_condition=False, missing=()):
    """Slepian-Bangs row by row, by central differences, over the intercepts and the rest."""
    parts = [sem.intercepts, sem.weights, sem.sigma, sem.correlations]
    point, ends = np.concatenate(parts), np.cumsum([len(part) for part in parts])[:-1]
    steps, total = 1e-6 * np.eye(len(point)), 0.0
    nearby = [
        gd.SEM(sem.net, *own[:3], sem.measurement_sigma, correlations=own[3])
        for own in (np.split(at, ends) for at in [point, *(point + steps), *(point - steps)])
    ]
    for do, count in design:
        seen = [j for j, node in enumerate(sem.nodes) if node not in (*do, *missing)]
        distinct = count if any(map(np.ndim, do.values())) else 1
        slopes = []
        for row in range(distinct):
            own = {node: np.broadcast_to(value, count)[row] for node, value in do.items()}
            means, covs = map(np.array, zip(*(moments(one, own) for one in nearby), strict=True))
            slopes.append(np.subtract(*np.split(means[1:, seen], 2)) / 2e-6)
        covs, slopes = covs[:, seen][..., seen], np.array(slopes)
        slopes -= per_condition * slopes.mean(axis=0)
        precision = np.linalg.inv(covs[0])
        change = precision @ np.subtract(*np.split(covs[1:], 2)) / 2e-6
        total += count * (slopes @ precision @ slopes.mT).mean(axis=0)
        total += (count - per_condition) / 2 * np.einsum("aij,bji->ab", change, change)
    return total


def profiled(information, size):
    own, cross = information[:size, :size], information[:size, size:]
    return information[size:, size:] - cross.T @ np.linalg.pinv(own, rtol=1e-12) @ cross * (
        own.max() > 1e-6
    )


def rich_design(sem):
    doses = [({dose: np.array([0.5, 1, 3]), sem.nodes[0]: 1.0}, 3) for dose in sem.net.inputs]
    doses += [({dose: np.array([2.0, 1])}, 2) for dose in sem.net.inputs]
    return [({}, 9), *doses, *(({node: np.array([-1.0, 2])}, 2) for node in sem.nodes)]
