"""Heart and breath in sleep apnoea: the flow each way and its parts, from a table and a model.

The data are set B of the Santa Fe time series contest: heart rate and chest volume of one sleeping
patient, twice a second (Rigney, Goldberger, Ocasio, Ichimaru, Moody and Mark, 1993).
"""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import stats

import pm_gaussdep as gd
from case_studies._common import Report, fetch

NODES = ["heart", "chest"]
SEED = {"random_seed": 2000}


def read_series() -> pd.DataFrame:
    """Return the first two hours, after which sensors come loose.

    The series are normal scores, so that both routes see the same numbers.
    """
    path = fetch("SFI-heartRate_breathVol_bloodOx.txt")
    values = np.loadtxt(path, comments="%", encoding="latin-1")
    series = pd.DataFrame(values[:14_400, :2], columns=NODES)
    return (series.rank() / (len(series) + 1)).apply(stats.norm.ppf)


def past(node: str, lags: int) -> list[str]:
    """Return the names of a node's earlier values."""
    return [f"{node}[t-{lag}]" for lag in range(1, lags + 1)]


def fit(series: pd.DataFrame, lags: int, draws: int) -> gd.SEM:
    """Return draws of a network in which each series depends on the past of both.

    An edge within the step holds what their noises share. Its direction changes no information.
    """
    edges = [(parent, child) for child in NODES for node in NODES for parent in past(node, lags)]
    net = gd.Network([*edges, ("chest", "heart")], lags=lags)
    with pm.Model():
        gd.GaussianNetwork("x", gd.SEM.prior(net, series), observed=series)
        idata = pm.sample(draws, tune=draws, chains=2, progressbar=False, **SEED)
    return gd.SEM.from_posterior(net, idata)


def summary(draws: xr.DataArray) -> list[float]:
    """Return the median and the 90% interval."""
    return draws.quantile([0.5, 0.05, 0.95]).to_numpy().tolist()


def main(quick: bool = False) -> None:
    """Run the study."""
    report, series = Report("heart_breath"), read_series()[: 2000 if quick else None]
    flow = gd.transfer_entropy(series, lags=2 if quick else None, **SEED)
    report.figure("flow", gd.plot_transfer_entropy(flow, ci_prob=0.9))
    lags = flow.posterior.attrs["target_lags"]
    sem = fit(series, lags, 100 if quick else 500)
    flows = {"table": flow, "model": gd.transfer_entropy(sem, lags=lags)}
    table, rows = gd.lag_table(series, dict.fromkeys(NODES, range(1, lags + 1))), {}
    for source, target in (NODES, NODES[::-1]):
        roles = {"sources": (past(source, lags), past(target, lags)), "target": target}
        atoms = {
            "table": gd.pid_posterior(table, **roles, **SEED).posterior["pid"],
            "model": gd.pid(sem, **roles),
        }
        for route in flows:
            whole = flows[route].posterior["transfer_entropy"].sel(source=source, target=target)
            parts = {
                "transfer entropy": whole,
                "unique to the source": atoms[route].sel(atom="unique_0"),
            }
            parts["synergy with the target's past"] = atoms[route].sel(atom="synergy")
            both = atoms[route].sel(atom=["unique_0", "synergy"])
            parts["sum of the two parts"] = both.sum("atom")
            rows |= {(f"{source} to {target}", k, route): summary(v) for k, v in parts.items()}
    found = pd.DataFrame(rows, ["median", "ci_lower", "ci_upper"]).T.sort_index()
    found = found.rename_axis(["direction", "quantity", "route"])
    report.table("flow", found, f"With {lags} lags, of {len(series):,} rows (bits, 90%)", 4)
    report.say(
        """The two parts add up to the linear flow, on which the routes agree. From the table, the
        transfer entropy also allows for curves in the target's own past. Those explain some of what
        the linear model credits to the source. The model's intervals are narrower, because it takes
        the noise to be normal and of one size throughout."""
    )


if __name__ == "__main__":
    main()
