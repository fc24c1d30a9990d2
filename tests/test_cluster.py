"""Work that takes n_jobs gives the serial result on a Dask cluster of processes on loopback."""

import joblib
import numpy as np
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster, get_task_stream
from numpy.testing import assert_array_equal

import pm_gaussdep as gd
from tests.network.simulators import random_sem

pytestmark = [
    pytest.mark.xdist_group("cluster"),
    pytest.mark.filterwarnings("ignore::pm_gaussdep.ReliabilityWarning"),  # of short chains
]

RNG = np.random.default_rng(1)
TABLE = pd.DataFrame(RNG.normal(size=(200, 30)))
TRUTH = random_sem(5, 6, 1)
DRAWS = gd.SEM(TRUTH.net, TRUTH.intercepts, RNG.normal(TRUTH.weights, 0.1, (600, 6)), TRUTH.sigma)
CELLS = TRUTH.simulate([({}, 50)], random_seed=1)[0]
EVENTS, ANIMALS = RNG.integers(3, size=30_000), np.arange(30_000) % 20
CANDIDATES = gd.candidate_designs(TRUTH.net, 5)


def graph_designs(**options):
    result = gd.sample_structure(CELLS, draws=20, tune=20, random_seed=1, progressbar=False)
    return result.rank_designs(CANDIDATES, simulations=20, random_seed=1, **options)


JOBS = {
    "scan": lambda **o: gd.pid_scan(TABLE, target=[0, 1], draws=200, random_seed=1, **o).filter(
        like="synergy"
    ),
    "surrogates": lambda **o: gd.pid_test(TABLE, sources=(0, 1), target=2, random_seed=1, **o).null,
    "shuffles": lambda **o: (
        gd.sequence_information(EVENTS, groups=ANIMALS, random_seed=1, **o).null_draws
    ),
    "design scores": lambda **o: gd.score_designs(DRAWS, CANDIDATES, [({}, 9)], **o),
    "graph chains": lambda **o: (
        gd.sample_structure(
            CELLS, method="mcmc", draws=20, tune=20, random_seed=1, **o
        ).edge_probability
    ),
    "graph designs": graph_designs,
}


@pytest.fixture(scope="module")
def client():
    # The scheduler's own status page listens too, so it is kept to loopback and any free port.
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize("name", JOBS)
def test_a_cluster_gives_the_serial_result(client, name):
    serial = JOBS[name](n_jobs=1, progressbar=False)
    with joblib.parallel_config(backend="dask"), get_task_stream(client) as stream:
        spread = JOBS[name](n_jobs=2, progressbar=False)
    assert stream.data, "the work ran on the cluster"
    assert_array_equal(spread, serial)


@pytest.mark.parametrize("name", ["scan", "shuffles", "graph chains"])
@pytest.mark.usefixtures("terminal", "long_work")
def test_the_progress_bar_can_be_silenced(name, capfd):
    JOBS[name](progressbar=True)
    assert "100%" in capfd.readouterr().err
    JOBS[name](progressbar=False)
    assert capfd.readouterr() == ("", "")
