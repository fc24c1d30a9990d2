"""The information in each animal's own tuples."""

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import DataError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels, label_index
from pm_gaussdep._shared.options import nats_per
from pm_gaussdep.sequences.core import bias, nulls, uncertainty
from pm_gaussdep.sequences.core.counts import ratio
from pm_gaussdep.sequences.core.resampling import Resampler
from pm_gaussdep.sequences.core.tuples import Tuples
from pm_gaussdep.sequences.inputs.layout import Duration
from pm_gaussdep.sequences.inputs.nulls import read_null
from pm_gaussdep.sequences.inputs.tuples import TUPLES_PER_CELL, is_sparse


def information_by_group(
    tuples: Tuples,
    correction: str,
    null: tuple[str, str, Duration | None],
    resampler: Resampler,
    ci_prob: float,
    units: str,
) -> pd.DataFrame:
    """Estimate and test each group as if it were the only one; ``null`` is for ``read_null``."""
    labels, scale = tuples.layout.group_labels, nats_per(units)
    if not labels:
        raise DataError("by_group=True needs groups=.")
    animals = dict(tuples.split())
    requests = [(read_null(own, *null), resampler.draws) for own in animals.values()]
    if correction == "null":
        requests += [(read_null(own, null[0], "all"), nulls.BIAS_DRAWS) for own in animals.values()]
    resampled = nulls.simulate(requests, resampler)

    rows = {}
    for number, (group, own) in enumerate(animals.items()):
        raw = own.tally.entropies()
        plugin, chosen = float(raw.total_correlation), raw
        if correction != "none":
            chosen = bias.first_order(own)
        estimates = chosen.quantities()
        if correction == "null":
            estimates[0] = plugin - resampled[len(animals) + number].mean()
        elif correction == "extrapolation":
            estimates[0] = bias.extrapolate(own, resampler.rng).limit
        errors = uncertainty.Errors(own, resampler)
        lower, upper = errors.intervals(estimates, ci_prob)[0]
        rows[group] = {
            "n_tuples": len(own),
            "total_correlation": estimates[0] / scale,
            "plugin": plugin / scale,
            "se": errors.se[0] / scale,
            "ci_lower": lower / scale,
            "ci_upper": upper / scale,
            "normalized": float(ratio(estimates[0], chosen.ceiling)),
            "excess": (plugin - resampled[number].mean()) / scale,
            "p_value": nulls.p_value(plugin, resampled[number]),
        }
    if sparse := [labels[group] for group, own in animals.items() if is_sparse(own)]:
        warn(
            f"Too few tuples for the bins in the groups {join_labels(sparse)}, where "
            f"{TUPLES_PER_CELL} for each possible tuple are needed. Their bias corrections and "
            "intervals are unreliable; a shuffle's p-value still holds.",
            ReliabilityWarning,
        )
    table = pd.DataFrame.from_dict(rows, orient="index").reindex(np.arange(len(labels)))
    table["n_tuples"] = table["n_tuples"].fillna(0).astype(int)
    table.index = label_index(labels, "group")
    table.attrs.update(units=units, ci_prob=ci_prob)
    return table
