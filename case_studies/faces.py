"""What two EEG electrodes say over time about whether a picture shows a face or a house.

The recordings are one person's, made with a Muse headband and published by Alexandre Barachant in
muse-lsl, under the BSD 3-clause licence.
"""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal

import pm_gaussdep as gd
from case_studies._common import PUBLISHED, Report, fetch

RATE = 256
CHANNELS = ["TP9", "AF7", "AF8", "TP10"]
#: The samples of an epoch, from 0.1 s before the picture to 0.6 s after it.
WINDOW = np.arange(-26, 155)
#: Trials in which a channel spans more microvolts than this hold a blink or a movement.
LARGEST_RANGE = 100


def read_run(name: str) -> xr.DataArray:
    """Return the epochs of one file, filtered from 1 to 30 Hz."""
    run = pd.read_csv(fetch(name))
    band = signal.butter(4, (1, 30), "bandpass", fs=RATE, output="sos")
    filtered = signal.sosfiltfilt(band, run[CHANNELS], axis=0)
    onsets = np.flatnonzero(run["Marker0"])
    onsets = onsets[(onsets + WINDOW[0] >= 0) & (onsets + WINDOW[-1] < len(run))]
    # The script that showed the pictures sends 2 for a face.
    picture = np.where(run["Marker0"].to_numpy()[onsets] == 2, "face", "house")
    coords = {"picture": ("trial", picture), "channel": CHANNELS}
    coords["time"] = ("time", WINDOW / RATE, {"units": "s"})
    return xr.DataArray(filtered[onsets[:, None] + WINDOW], coords, ("trial", "time", "channel"))


def main(quick: bool = False) -> None:
    """Run the study."""
    report = Report("faces")
    runs = [read_run(name) for name in PUBLISHED if name.startswith("muse_n170/")]
    every = xr.concat(runs, "trial")
    eeg = every[((every.max("time") - every.min("time")) < LARGEST_RANGE).all("channel")]
    report.say(
        f"Of {len(every):,} trials, {len(eeg):,} are free of large artefacts, and "
        f"{int((eeg['picture'] == 'face').sum())} of those show a face. The sources are TP9 and "
        "TP10, behind the left and the right ear."
    )
    roles = {"sources": ("TP9", "TP10"), "target": "picture", "sample_dim": "trial"}
    options = {"random_seed": 1, **roles}
    idata = gd.pid_posterior(eeg, draws=200 if quick else 4000, **options)
    test = gd.pid_test(
        eeg, cluster="time", draws=49 if quick else 999, progressbar=False, **options
    )
    report.table("clusters", test.clusters.query("p_value <= 0.05"), "Clusters, in seconds")

    atoms = idata.posterior["pid"]
    peak = atoms.sum("atom").median(["chain", "draw"]).idxmax().item()
    ends = atoms.sel(time=peak).quantile([0.05, 0.5, 0.95], ["chain", "draw"])
    report.table("peak", ends.to_pandas().T, f"Atoms at the peak, {peak:.3f} s, in bits", 4)
    report.say(
        "A cluster shows that the electrodes say something about the picture within it. Whether "
        "one atom is above zero is shown by its band, which holds for one time point at once. "
        "The filter runs both ways and so spreads a response backward: do not read onsets from "
        "the clusters."
    )
    report.figure("atoms", gd.plot_pid(idata, test=test, ci_prob=0.9))


if __name__ == "__main__":
    main()
