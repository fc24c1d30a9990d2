import numpy as np
from scipy import signal, stats

import pm_gaussdep as gd
from pm_gaussdep.decomposition.core.atoms import plugin_biases
from pm_gaussdep.decomposition.core.serial import inflation
from tests.decomposition import reference as ref


def test_predicted_bias_matches_simulation_when_columns_differ_in_memory():
    sizes, rows, rng = (3, 3, 3), 600, np.random.default_rng(0)
    memories = np.repeat([0.8, 0.0, 0.6], 3)

    def series(*shape):
        made = [signal.lfilter([1], [1, -m], rng.normal(size=shape)) for m in memories]
        made = np.stack(made, axis=-1)[..., 50:, :]
        return made - made.mean(axis=-2, keepdims=True)

    factors = inflation(series(50_050), np.zeros(50_000, int), sizes, 20)[1]
    samples = series(300, rows + 50)
    a, b, y = ref.split(sizes)
    for source, bias in zip((a, b, a + b), plugin_biases(sizes, rows / factors), strict=True):
        found = gd.mutual_information(samples.mT @ samples, source, y, units="nats")
        assert abs(found.mean() - bias) < 4 * stats.sem(found)
