"""Checks on the options that several parts share."""

import math
from collections.abc import Collection
from numbers import Integral, Real

from pm_gaussdep._shared.errors import LimitError, ModelError
from pm_gaussdep._shared.labels import join_labels, suggest


def check_choice[T](name: str, value: T, choices: Collection[T]) -> T:
    """Return ``value`` if it is one of ``choices``."""
    if value not in list(choices):
        raise ModelError(
            f"{name} must be one of {join_labels(choices)}, not {value!r}.{suggest(value, choices)}"
        )
    return value


def check_count(name: str, value: object, minimum: int = 1) -> int:
    """Return ``value`` as an ``int`` if it is a whole number of at least ``minimum``."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not number.is_integer() or number < minimum:
        raise ModelError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value if isinstance(value, Integral) else number)


def check_limit(what: str, size: int, limit: int, remedy: str) -> None:
    """Refuse a ``size`` past ``limit``; ``what`` is a plural such as ``"nodes"``."""
    if size > limit:
        raise LimitError(f"Too many {what}: {size:,}, where the limit is {limit:,}. {remedy}")


def resolve_ci_prob(ci_prob: float | None) -> float:
    """Return the probability of an interval; ``None`` means ArviZ's current default."""
    if ci_prob is None:
        from arviz import rcParams

        return float(rcParams["stats.ci_prob"])
    if not 0 < ci_prob < 1:
        raise ModelError(f"ci_prob must lie between 0 and 1, as 0.9 does, not {ci_prob!r}.")
    return float(ci_prob)


def nats_per(units: str) -> float:
    """Return how many nats make one of ``units``; divide nats by it."""
    return math.log(2) if check_choice("units", units, ("bits", "nats")) == "bits" else 1.0
