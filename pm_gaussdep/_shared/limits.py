"""What an argument may be: every limit on size, and the checks of counts, choices and kinds.

`docs/limits.md` lists the limits for users.
"""

from collections.abc import Callable, Collection, Sequence
from enum import Enum
from numbers import Integral, Real
from typing import Any

import pandas as pd

from pm_gaussdep._shared.errors import DataError, LimitError, ModelError
from pm_gaussdep._shared.labels import join_labels, plain, suggest


class Limit(Enum):
    """The largest ``size`` allowed, and ``what`` it counts. Check it before any costly work."""

    # Every part
    RESULT = 500_000_000, "numbers in a result"  # 4 GB
    ARRAY = 100_000_000, "cells in a working array"  # 800 MB, of which a method may hold a few
    CELLS = 20_000_000, "cells in a table of probabilities"
    DRAWS = 1_000_000, "draws, simulations or sweeps"
    WORKERS = 1_000, "chains or workers"
    ROWS = 1_000_000_000, "rows or replicates"
    LAGS = 100_000, "lagged columns or events in a tuple"
    # Networks and design
    NODES = 5_000, "nodes"
    DENSE_NODES = 1_000, "nodes with loops, hidden causes, measurement noise or missing cells"
    #: Inverting the Fisher information is cubic in their number.
    PARAMETERS = 3_000, "intercepts, weights and sigmas without a closed form"
    CHECK_WORK = 100_000_000_000, "rows × nodes²"
    CANDIDATES = 200_000, "candidates"
    BUDGETED = 5_000, "conditions to share a budget"
    BLOCKS = 200, "blocks in a plan"
    KNOCKOUT_WORK = 50_000_000_000, "knock-outs × parameters³"
    SEARCHES = 500, "sets of knock-outs to rule out"
    SCORE_WORK = 20_000_000_000, "operations to score designs"  # about an hour
    # Learning the graph
    ROW_NODES = 200, "nodes and inputs"
    MIXED_TERMS = 1_000, "distinct shifts, and groups that hold several conditions"
    EXACT_NODES = 18, "nodes for exact inference"
    REPLICATES = 100_000, "replicates in a candidate"
    #: The largest sum of squares of a column over the smallest of any direction, in standard units.
    #: Cross-products square the ratio of scales, and rounding would decide the scores beyond this.
    RANGE = 1_000_000_000_000, "times the variance of the quietest direction"
    SCREEN_NODES = 1_000, "nodes or inputs in a screen"
    SCREEN_CONDITIONS = 4_000, "conditions or groups in a screen"
    SCREEN_DRAWS = 25_000_000, "values to keep from a screen"  # about 1 GB
    #: Inputs are not centred, so rounding would hide the effects of one with a larger mean.
    INPUT_OFFSET = 10_000, "standard deviations from 0"
    # Decomposition
    VARIABLES = 10_000, "variables"
    COLUMNS = 600, "columns"
    CLASSES = 32, "classes"
    CATEGORY_CELLS = 10_000, "cells in a table of categories"
    SCAN_ROWS = 2_000_000, "rows in a scan"
    SERIES = 1_500, "series"
    # Minimum information
    TERMS = 500, "terms"
    LEVELS = 200, "levels"
    SWAPS = 1_000_000_000, "swaps"
    EXCHANGE_PARAMETERS = 2_000, "parameters for the exchange step"
    TABULATED_TERMS = 15, "terms to tabulate"
    TABULATED_CELLS = 100_000, "rows × variables to tabulate"
    JOINT_CELLS = 2**21, "cells in a model's joint table"
    MARGIN_VALUES = 2_000, "values in all the margins"
    # Successive events
    EVENTS = 200_000_000, "events"
    STATES = 65_536, "states or bins"
    TUPLE_EVENTS = 1_000_000_000, "events in all tuples"
    RESAMPLES = 10_000_000, "resamples"
    PASTS = 1_024, "pasts for a stationary distribution"
    PLOT_ROWS = 256, "rows to draw"

    def __init__(self, size: int, what: str) -> None:
        self.size, self.what = size, what

    def check(self, size: int, remedy: str, detail: str = "") -> None:
        """Refuse a ``size`` past the limit. ``detail`` says where or how it was counted."""
        if size > (most := self.size):
            told = f"{self.what} ({detail})" if detail else self.what
            raise LimitError(f"Too many {told}: {size:,}, where the limit is {most:,}. {remedy}")


def check_choice[T](name: str, value: T, choices: Collection[T]) -> T:
    """Return ``value`` if it is one of ``choices``."""
    if value not in list(choices):
        raise ModelError(
            f"{name} must be one of {join_labels(choices)}, not {value!r}.{suggest(value, choices)}"
        )
    return value


def check_known(role: str, label: object, known: Collection[object], remedy: str) -> None:
    """Refuse a label that is not ``known``, with the likeliest that is, and a ``remedy``."""
    if label not in list(known):
        raise ModelError(f"Unknown {role} {plain(label)!r}.{suggest(label, known)} {remedy}")


def check_number(name: str, value: Any, wanted: str, valid: Callable[[float], bool]) -> float:
    """Return the argument ``name`` as a ``float`` if it is ``valid``; ``wanted`` says what is."""
    if isinstance(value, bool) or not isinstance(value, Real) or not valid(float(value)):
        raise ModelError(f"{name} must be {wanted}, not {value!r}.")
    return float(value)


def check_kind(given: Any, kind: type | Sequence[str], source: str) -> None:
    """Refuse anything but this ``kind``: a class, or a DataFrame with these columns.

    ``source`` says what makes one.
    """
    wanted: Any = kind if isinstance(kind, type) else pd.DataFrame
    if not isinstance(given, wanted):
        raise ModelError(f"Expected a {wanted.__name__} from {source}, not {type(given).__name__}.")
    if not isinstance(kind, type) and (absent := [k for k in kind if k not in given]):
        raise DataError(f"Expected the table from {source}, with columns {join_labels(absent)}.")


def check_count(name: str, value: Any, minimum: int = 1, limit: Limit | None = Limit.DRAWS) -> int:
    """Return the argument ``name`` as an ``int``, if it is whole and within its bounds.

    Pass ``limit=None`` only for a number that allocates nothing, such as how many rows to show.
    """
    whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if not whole or isinstance(value, bool) or (count := int(value)) < minimum:
        raise ModelError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    if limit:
        limit.check(count, f"Use a smaller value for {name}.")
    return count
