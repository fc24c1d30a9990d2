"""Worm reorientations: animal differences, drift or memory between successive intervals.

The data are the reorientation times of 1,631 wild-type C. elegans over 45 minutes, recorded for
López-Cruz et al. (2019, Neuron 102, 407) and released by Margolis and Gordus (2025, eLife 14,
RP104972).
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import io, signal, stats

import pm_gaussdep as gd
from case_studies._common import Report, fetch

FRAMES_PER_SECOND = 3
#: Windows in minutes, and the one that the headline uses.
WINDOWS, WINDOW = (2, 5, 10, 15), 5
#: The correlation of successive intervals in simulated worms that do remember.
PLANTED = 0.1
OPTIONS = {"ci_prob": 0.9, "random_seed": 2011, "progressbar": False}


def read_intervals(path: Path) -> pd.DataFrame:
    """Return the intervals in the published matrix of cumulative counts, frames by worms."""
    return intervals_between(read_events(path))


def read_events(path: Path) -> pd.DataFrame:
    """Return the worm and frame of each reorientation."""
    counts = io.loadmat(path)["N2_cumevent_matrix"].T.astype(np.int16)
    rises = np.diff(counts, prepend=0)
    worm, frame = np.nonzero(rises)
    events = pd.DataFrame({"worm": worm + 1, "frame": frame + 1})
    return events.loc[events.index.repeat(rises[worm, frame])].reset_index(drop=True)


def intervals_between(events: pd.DataFrame) -> pd.DataFrame:
    """Return each interval and the time when it starts, in seconds."""
    frames = events.groupby("worm")["frame"].shift(-1) - events["frame"]
    seconds = {"start": events["frame"] / FRAMES_PER_SECOND, "interval": frames / FRAMES_PER_SECOND}
    return events[["worm"]].assign(**seconds).dropna()


def in_quartiles(intervals: pd.DataFrame) -> gd.Sequences:
    """Return the intervals as sequences of four states."""
    return gd.Sequences("interval", "worm", bins=4, times="start", data=intervals)


def simulate(events: pd.DataFrame, correlation: float, rng: np.random.Generator) -> gd.Sequences:
    """Return worms with the real numbers of events and the real fall in rate, and known memory.

    On a clock that runs at the common rate, intervals are exponential, with a normal copula.
    """
    sizes = events.groupby("worm").size().to_numpy()
    noise = rng.normal(size=(len(sizes), sizes.max() + 21))
    scores = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)[:, 20:]
    clock = -stats.norm.logcdf(scores).cumsum(axis=1)
    shares = clock / clock[np.arange(len(sizes)), sizes, None]
    frames = np.sort(events["frame"])
    ranks = shares[np.arange(clock.shape[1]) < sizes[:, None]] * len(frames)
    return in_quartiles(intervals_between(events.assign(frame=frames[ranks.astype(int)])))


def control_windows(events: pd.DataFrame, repeats: int) -> pd.DataFrame:
    """Return the memory that windows find where there is none, and their share of a known one."""
    means = []
    for correlation in (0.0, PLANTED):
        rows = []
        for repeat in range(repeats):  # the same noise serves both, which steadies the difference
            worms = simulate(events, correlation, np.random.default_rng(repeat))
            found = {
                window: gd.sequence_information(worms, window=60 * window, draws=20, **OPTIONS)
                for window in WINDOWS
            }
            row = {window: each.excess for window, each in found.items()}
            rows.append(row | {"total": found[WINDOW].total_correlation})
        means.append(pd.DataFrame(rows).mean())
    gain = means[1] - means[0]
    table = pd.DataFrame({"without_memory": means[0], "recovered": gain / gain["total"]})
    return table.drop("total")


def without_bins(intervals: pd.DataFrame, draws: int) -> pd.DataFrame:
    """Split what the last interval and the clock say about the next interval."""
    pairs = gd.sequence_tuples(
        intervals[["interval", "start"]], groups=intervals["worm"], overlap=False
    )
    found = gd.pid_posterior(
        pairs,
        sources=("interval[t-1]", "start[t]"),
        target="interval[t]",
        groups=intervals.loc[pairs.index, "worm"],
        draws=draws,
        random_seed=2011,
    )
    atoms = found.posterior["pid"].quantile([0.5, 0.05, 0.95], ("chain", "draw")).T.to_pandas()
    names = {"unique_0": "last interval alone", "unique_1": "clock alone"}
    return atoms.set_axis(["median", "ci_lower", "ci_upper"], axis=1).rename(index=names)


def draw(events: pd.DataFrame, parts: pd.DataFrame, windows: pd.DataFrame) -> Figure:
    """Return the fall in rate, the partition, and how memory depends on the window."""
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    counts, edges = np.histogram(events["frame"] / (60 * FRAMES_PER_SECOND), 45, (0, 45))
    left.stairs(counts / events["worm"].nunique(), edges, color="black")
    left.set(xlabel="Time (minutes)", ylabel="Reorientations per worm\nper minute")
    gd.plot_sequence_partition(parts, ax=middle).set_title(
        f"{WINDOW}-minute windows, 90% intervals", size="medium"
    )
    minutes = windows.index.astype(float)
    errors = [windows["memory"] - windows["ci_lower"], windows["ci_upper"] - windows["memory"]]
    right.errorbar(
        minutes, windows["memory"], errors, fmt="o-", color="black", label="Worms, 90% interval"
    )
    right.plot(minutes, windows["without_memory"], "s--", color="0.5", label="Simulated, no memory")
    right.set(xlabel="Window (minutes)", ylabel="Memory (bits)", xticks=WINDOWS)
    right.legend(frameon=False, fontsize="small")
    return figure


def describe(part: pd.Series) -> str:
    """Return a part and its share, with their intervals."""
    return (
        "{estimate:.4f} bit ({ci_lower:.4f} to {ci_upper:.4f}), or {share:.0%} "
        "({share_lower:.0%} to {share_upper:.0%})"
    ).format(**part)


def main(quick: bool = False) -> None:
    """Run the study."""
    report, options = Report("worms"), OPTIONS | {"draws": 30 if quick else 1000}
    events = read_events(fetch("N2_cumevents_matrix.mat"))
    intervals = intervals_between(events)
    worms = in_quartiles(intervals)

    pooled = gd.sequence_information(worms, **options)
    report.table("pooled", pooled.to_dataframe(), "Successive intervals, in quartiles (bits)", 4)
    report.table("corrections", pooled.corrections.to_frame(), "By each bias correction", 4)
    report.figure("transitions", gd.plot_sequence_transitions(gd.sequence_transitions(worms)))
    check = gd.sequence_markov_check(worms, **options)
    report.table("markov_check", check, "A first-order chain would keep `normalized` level", 4)
    report.figure("markov_check", gd.plot_sequence_markov_check(check))
    variability = gd.sequence_variability(worms, **options)
    report.figure("variability", gd.plot_sequence_variability(variability))
    report.say(
        f"""Differences between worms alone predict {variability.information:.4f} bit (90% interval
        {variability.ci_lower:.4f} to {variability.ci_upper:.4f}). Observed frequencies, with their
        sampling noise left in, would say {variability.plugin:.4f}."""
    )

    partitions = {w: gd.sequence_partition(worms, window=60 * w, **options) for w in WINDOWS}
    parts = partitions[WINDOW]
    report.table("partition", parts, f"With {WINDOW}-minute windows (bits, 90% intervals)", 4)
    memory = pd.DataFrame({w: table.loc["memory"] for w, table in partitions.items()}).T
    windows = memory[["estimate", "ci_lower", "ci_upper"]].rename(columns={"estimate": "memory"})
    windows = windows.join(control_windows(events, 1 if quick else 25)).rename_axis("minutes")
    windows["adjusted"] = (windows["memory"] - windows["without_memory"]) / windows["recovered"]
    report.table("windows", windows, "Memory by window, beside simulated worms (bits)", 4)
    report.figure("partition", draw(events, parts, windows))

    unasked = gd.sequence_partition(worms, **options)
    report.table("default", unasked, f"With the default: a {unasked.attrs['null']}", 4)

    atoms = without_bins(intervals, 100 if quick else 1000)
    title = "Without bins: Gaussian decomposition of information about the next interval (bits)"
    report.table("without_bins", atoms, title, 4)

    test = gd.sequence_information(worms, window=60 * WINDOW, **options)
    report.say(
        f"""Of the {pooled.total_correlation:.3f} bit between successive intervals, differences
        between worms give {describe(parts.loc["animals"])}; drift within a worm, slower than
        {WINDOW} minutes, gives {describe(parts.loc["drift"])}; and memory gives
        {describe(parts.loc["memory"])}, with p = {test.p_value:.2g}. Intervals are 90%, from a
        bootstrap over worms."""
    )
    report.say(
        f"""The line between drift and memory is a choice. A long window counts some drift as memory
        (`without_memory`), and a short one keeps neighbours together and so finds only part of a
        real memory (`recovered`). Allowing for both with simulated worms puts memory between
        {windows["adjusted"].min():.4f} and {windows["adjusted"].max():.4f} bit. That includes
        anything which makes one worm's rate wander from the common curve for minutes."""
    )


if __name__ == "__main__":
    main()
