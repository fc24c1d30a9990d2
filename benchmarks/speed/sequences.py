"""Speed of the shuffles, of whole estimates on many events, and of the Markov likelihood."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pm_gaussdep as gd
from benchmarks._common import arguments, best_time, peak_memory, publish, shared_data

QUIET = {"random_seed": 0, "progressbar": False}


def read_bouts() -> tuple[str, pd.DataFrame]:
    """Return the zebrafish bouts, or as many simulated ones."""
    if path := shared_data("zebrafish_bouts/bouts.csv"):
        return "Zebrafish", pd.read_csv(path)
    track = np.arange(76_095) * 861 // 76_095
    angle = np.random.default_rng(0).laplace(0, 15, len(track))
    return "Simulated", pd.DataFrame({"fish": track // 48, "track": track, "angle_deg": angle})


def count_one_shuffle(codes: np.ndarray, length: int, rng: np.random.Generator) -> Counter[Any]:
    """Shuffle with NumPy and count tuples with the standard library."""
    events = rng.permutation(codes).tolist()
    return Counter(zip(*(events[lag:] for lag in range(length)), strict=False))


def shuffles(draws: int) -> pd.DataFrame:
    """Compare whole calls with the time that ``Counter`` needs for as many shuffles."""
    (source, bouts), rows = read_bouts(), []
    for bins, length in (([-10, 10], 2), (5, 2), (5, 3)):
        events = gd.Sequences("angle_deg", bins=bins, data=bouts)
        codes, rng = events.codes.astype(np.int64), np.random.default_rng(0)
        baseline = draws * best_time(partial(count_one_shuffle, codes, length, rng))
        columns = {"groups": "fish", "tracks": "track", "bins": bins, "data": bouts}
        call = partial(
            gd.sequence_information, "angle_deg", length, draws=draws, **columns, **QUIET
        )
        ours = best_time(call)
        rows.append(
            {
                "Case": f"{source}, {len(events.states)} states, tuples of {length}",
                "`Counter` (s)": baseline,
                "Ours (s)": ours,
                "Times faster": baseline / ours,
            }
        )
    return pd.DataFrame(rows)


def scaling(sizes: list[int]) -> pd.DataFrame:
    """Measure time and memory for each number of events."""
    rows = []
    for size in sizes:
        values, groups = np.random.default_rng(0).integers(5, size=size), np.arange(size) // 1000
        call = partial(gd.sequence_information, values, groups=groups, draws=100, **QUIET)
        seconds, megabytes = best_time(call, repeats=1), peak_memory(call)
        rows.append(
            {
                "Events": f"{size:,}",
                "Seconds": seconds,
                "ns an event": 1e9 * seconds / size,
                "MB": megabytes,
                "Bytes an event": 1e6 * megabytes / size,
            }
        )
    return pd.DataFrame(rows)


def gradient(values: np.ndarray, counted: bool) -> Callable[[], Any]:
    """Return a call of the log-density and gradient, for animals of 100 events each."""
    with pm.Model() as model:
        table = pm.math.softmax(pm.Normal("logits", shape=(3, 3)), axis=-1)
        if counted:
            gd.MarkovSequence("x", table, observed=values, groups=np.arange(len(values)) // 100)
        else:
            animals = values.reshape(-1, 100)
            pm.Categorical("x", table[animals[:, :-1].ravel()], observed=animals[:, 1:].ravel())
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    return partial(function, np.linspace(-1, 1, 9))


def likelihood(sizes: list[int]) -> pd.DataFrame:
    """Compare ``MarkovSequence`` with one categorical variable for each event."""
    rows = []
    for size in sizes:
        values = np.random.default_rng(0).integers(3, size=size)
        ours, plain = gradient(values, True), gradient(values, False)
        np.testing.assert_allclose(ours()[1], plain()[1], rtol=1e-6)
        fast, slow = 1e6 * best_time(ours), 1e6 * best_time(plain, repeats=3)
        rows.append(
            {
                "Events": f"{size:,}",
                "`pm.Categorical` (µs)": slow,
                "Ours (µs)": fast,
                "Times faster": slow / fast,
            }
        )
    return pd.DataFrame(rows)


def main(quick: bool = False) -> None:
    """Measure and publish."""
    publish("sequence-shuffles", shuffles(20 if quick else 1000), quick=quick)
    publish("sequence-scaling", scaling([10**4] if quick else [10**5, 10**6]), quick=quick)
    publish("sequence-likelihood", likelihood([10**3] if quick else [10**4, 10**6]), quick=quick)


if __name__ == "__main__":
    main(arguments().quick)
