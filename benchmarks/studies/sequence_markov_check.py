"""How often the Markov check rejects, for animals that differ."""

import numpy as np
import pandas as pd

import pm_gaussdep as gd
from benchmarks._common import arguments, publish
from benchmarks.studies._sequence_repeats import percent, repeat

SIZES = [(200, 10), (40, 100)]
#: The mean and the spread of the last event's effect on the log odds, and the effect of the one
#: before it.
KINDS = {
    "No memory": (0.0, 0.0, 0.0),
    "A first-order chain each": (0.4, 0.4, 0.0),
    "Second order": (0.4, 0.4, 0.15),
}


def trial(animals: int, events: int, kind: str, count: int, rng: np.random.Generator) -> list:
    """Return whether the check rejects at 5%, and whether it would without the groups."""
    mean, spread, second = KINDS[kind]
    lean, first = rng.normal(0, 0.6, (count, animals)), rng.normal(mean, spread, (count, animals))
    signs = [np.sign(rng.normal(size=lean.shape))] * 2
    for _ in range(events + 10):
        odds = lean + first * signs[-1] + second * signs[-2]
        signs.append(np.sign(odds - rng.logistic(size=lean.shape)))
    animal, rows = np.repeat(np.arange(animals), events), []
    options = {"max_length": 3, "random_seed": rng, "draws": 39, "progressbar": False}
    for values in np.stack(signs[-events:], axis=-1).reshape(count, -1):
        checks = {
            role: gd.sequence_markov_check(values, **{role: animal}, **options)
            for role in ("groups", "tracks")
        }
        rows.append({role: check.loc[3, "p_value"] <= 0.05 for role, check in checks.items()})
    return rows


def main() -> None:
    """Run the study."""
    args, rows = arguments(), []
    for animals, events in SIZES:
        for kind in KINDS:
            repeats = 2 if args.quick else 100 if KINDS[kind][-1] else 300
            found = repeat(trial, (animals, events, kind), repeats, len(rows), args.n_jobs)
            rows.append([f"{animals} × {events}", kind, *map(percent, map(found.get, found))])
    columns = ["Animals × events", "Truth", "With `groups`", "One chain for all"]
    publish("sequence-markov-check", pd.DataFrame(rows, columns=columns), quick=args.quick)


if __name__ == "__main__":
    main()
