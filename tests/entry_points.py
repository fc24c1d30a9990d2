"""One call into every function that reads a table, on a small sample."""

import numpy as np
import pandas as pd
import pymc as pm

import pm_gaussdep as gd

QUIET = {"random_seed": 1, "progressbar": False}


def sample():
    """Whole numbers, which every numeric type holds exactly, with a text column of conditions."""
    rng = np.random.default_rng(1)
    a, b, noise = rng.normal(size=(3, 90))
    table = pd.DataFrame({"a": a, "b": b + a / 2, "y": a + b + noise}).mul(100).round()
    return table.assign(line=np.tile(["wt", "wt", "ko"], 30))


def experiment(data, a, b, y, line, ko="ko"):
    return gd.Network([(a, b), (a, y), (b, y)]), data, gd.interventions(data, line, {ko: [b]})


def density(*args):
    net, data, do = experiment(*args)
    with pm.Model() as model:
        gd.GaussianNetwork("x", gd.SEM(net, 0, 0.5, 100), do=do, observed=data)
    return model.logp().eval(mode="FAST_COMPILE")


def next_experiment(*args):
    net, data, do = experiment(*args)
    return gd.SEM(net, 0, 0.5, 100).standard_errors(gd.design_of(data, do, net=net))


def structure(data, a, b, y, *rest):
    do = experiment(data, a, b, y, *rest)[2]
    return gd.sample_structure(data, do, nodes=[a, b, y], draws=5, tune=2, **QUIET).edge_probability


def triplet(function, **options):
    return lambda data, a, b, y, *_: function(data, sources=(a, b), target=y, **options)


def posterior_mean(idata):
    return next(iter(idata.posterior.data_vars.values())).mean(["chain", "draw"])


ENTRY_POINTS = {
    "fit_network": lambda *args: gd.fit_network(*experiment(*args)).to_dataframe(),
    "network_posterior": lambda *args: posterior_mean(
        gd.network_posterior(*experiment(*args), draws=5, random_seed=1)
    ),
    "GaussianNetwork": density,
    "design_of": next_experiment,
    "sample_structure": structure,
    "pid_posterior": lambda *args: posterior_mean(
        triplet(gd.pid_posterior, draws=50, random_seed=1)(*args)
    ),
    "information_posterior": lambda data, a, b, y, *_: posterior_mean(
        gd.information_posterior(data, a, y, given=b, draws=50, random_seed=1)
    ),
    "transfer_entropy": lambda data, a, b, y, *_: posterior_mean(
        gd.transfer_entropy(data, source=a, target=y, given=b, draws=50, random_seed=1)
    ),
    "lattice_test": lambda *args: triplet(gd.lattice_test)(*args)["deviance"],
    "pid_test": lambda *args: triplet(gd.pid_test, draws=19, **QUIET)(*args).to_dataframe(),
    "pid_scan": lambda *args: triplet(gd.pid_scan, draws=50, **QUIET)(*args).filter(like="synergy"),
    "fit_mininfo": lambda data, a, b, y, *_: (
        gd.fit_mininfo(gd.Statistics(data, [(a, b), (b, y)]), data, "ple", **QUIET).theta
    ),
    "sequence_information": lambda data, a, b, y, line, *_: (
        gd.sequence_information(
            a, groups=line, bins=2, data=data, draws=19, correction="first_order", **QUIET
        ).plugin
    ),
}
