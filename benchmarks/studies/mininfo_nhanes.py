"""A survey with gaps and clusters: the whole fit, and held-out imputation beside scikit-learn."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.impute import IterativeImputer

import pm_gaussdep as gd
from benchmarks._common import arguments, publish, shared_data, timed

CLUSTER = ["SDMVSTRA", "SDMVPSU"]
LEVELS = {
    "Education": ["8th Grade", "9 - 11th Grade", "High School", "Some College", "College Grad"],
    "HealthGen": ["Poor", "Fair", "Good", "Vgood", "Excellent"],
    "Depressed": ["NoDays", "Several", "Most"],
    "Sex": ["female", "male"],
    "Diabetes": ["No", "Yes"],
}
KINDS = {
    "measurement": ["BMI", "BPSysAve", "DirectChol", "SleepHrsNight"],
    "bounded": ["Age", "Poverty"],
    "ordered": ["Education", "HealthGen", "Depressed"],
    "zero-heavy": ["DaysMentHlthBad", "DaysPhysHlthBad", "AlcoholYear"],
    "binary": ["Sex", "Diabetes"],
}
COLUMNS = [column for own in KINDS.values() for column in own]


def fit(data: pd.DataFrame) -> gd.MinInfoFit:
    """Fit all pairs within the survey's clusters."""
    statistics = gd.Statistics(data, "pairs", columns=COLUMNS, groups=CLUSTER)
    return gd.fit_mininfo(statistics, random_seed=1, progressbar=False)


def coded(data: pd.DataFrame) -> Any:
    """Return the columns as numbers, with each level as its position."""
    codes = {name: data[name].cat.codes.where(data[name].notna()) for name in LEVELS}
    return data.assign(**codes)[COLUMNS].to_numpy(float)


def peer(holes: pd.DataFrame, **options: Any) -> Any:
    """Impute with an indicator for each cluster, and within each column's observed range."""
    clusters = pd.get_dummies(holes.groupby(CLUSTER).ngroup(), drop_first=True)
    given = np.column_stack([coded(holes), clusters]).astype(float)
    ends = {"min_value": np.nanmin(given, axis=0), "max_value": np.nanmax(given, axis=0)}
    with warnings.catch_warnings(action="ignore"):  # that it stopped at max_iter
        filled = IterativeImputer(skip_complete=True, **ends, **options).fit_transform(given)
    return filled[:, : len(COLUMNS)]


def crps(draws: Any, truth: Any) -> Any:
    """Return each cell's continuous ranked probability score, unbiased for any number of draws."""
    count = len(draws)
    spread = (2 * np.arange(count) - count + 1) @ np.sort(draws, axis=0) / count / (count - 1)
    return np.abs(draws - truth).mean(axis=0) - spread


def ratio(ours: Any, theirs: Any, power: float) -> str:
    """Return a power of the ratio of two mean losses, with its paired standard error."""
    value = (ours.mean() / theirs.mean()) ** power
    error = np.std(ours / ours.mean() - theirs / theirs.mean()) / np.sqrt(len(ours))
    return f"{value:.3f} ± {power * value * error:.3f}"


def main() -> None:
    """Fit the whole survey; then hide a tenth of its values, fit again and impute."""
    if (path := shared_data("nhanes_adults/adults.csv")) is None:
        print("GAUSSDEP_DATASETS has no nhanes_adults.")
        return
    quick = arguments().quick
    data = pd.read_csv(path).astype({k: pd.CategoricalDtype(v, True) for k, v in LEVELS.items()})
    data = data[data["SDMVSTRA"] == 90] if quick else data
    whole, seconds = timed(partial(fit, data))
    print(whole.statistics, whole.to_dataframe().sort_values("p_value").head(12), sep="\n")

    hidden = (np.random.default_rng(26).random((len(data), 14)) < 0.1) & data[COLUMNS].notna()
    holes = data.assign(**data[COLUMNS].mask(hidden))
    copies, imputing = timed(partial(fit(holes).model.impute, holes, draws=40, random_seed=1))
    ours = coded(copies).reshape(40, len(data), -1)
    point, truth = peer(holes, random_state=0), coded(data)
    sample = partial(peer, holes, sample_posterior=True, max_iter=5)
    drawn = np.array([sample(random_state=seed) for seed in range(6)])
    rows = []
    for kind, names in KINDS.items():
        for name in names:
            at = hidden[name].to_numpy(), COLUMNS.index(name)
            own, other = ours[:, *at], drawn[:, *at]
            squares = [(guess - truth[at]) ** 2 for guess in (own.mean(axis=0), point[at])]
            scores = [crps(draws, truth[at]) for draws in (own, other)]
            errors = [np.sqrt(square.mean()) for square in squares]
            rows.append([name, kind, *errors, ratio(*squares, 0.5), ratio(*scores, 1)])
    columns = ["Column", "Kind", "Our RMSE", "Their RMSE", "RMSE ratio", "CRPS ratio"]
    publish("mininfo-nhanes", pd.DataFrame(rows, columns=columns), quick=quick)
    summary = {
        "Rows": f"{len(data):,}",
        "Rows with a gap": f"{data[COLUMNS].isna().any(axis=1).sum():,}",
        "Clusters": data.groupby(CLUSTER).ngroups,
        "Terms": len(whole.theta),
        "Seconds to fit": seconds,
        "Seconds for 40 copies": imputing,
    }
    publish("mininfo-nhanes-fit", pd.DataFrame([summary]), quick=quick)


if __name__ == "__main__":
    main()
