"""The errors and warnings that every part of the library raises."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from contextvars import ContextVar


class GaussdepError(ValueError):
    """Base of every error that this library raises about its input.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> try:
    ...     gd.Network([("a", "b"), ("b", "a")])
    ... except gd.GaussdepError as error:
    ...     print(type(error).__name__)
    ModelError
    """


class DataError(GaussdepError):
    """A table, or a value in it, cannot be used. The message names the column or row.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> try:
    ...     gd.fit_network(gd.Network([("a", "b")]), {"a": [1, 2, 3], "B": [1, 0, 4]})
    ... except gd.DataError as error:
    ...     print("letter case" in str(error))
    True
    """


class ModelError(GaussdepError):
    """A graph, term, design or option is not valid, whatever the data.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> try:
    ...     gd.Network([("a", "b"), ("b", "a")])
    ... except gd.ModelError as error:
    ...     print(error)
    The graph has a cycle: a -> b -> a. ...
    """


class NotIdentifiedError(GaussdepError):
    """The data do not determine the estimate that was asked for.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> try:
    ...     gd.Statistics({"x": [1, 2, 4], "y": [3, 1, 2]}, {"sum": lambda x, y: x + y})
    ... except gd.NotIdentifiedError as error:
    ...     print("'sum'" in str(error))
    True
    """


class LimitError(GaussdepError):
    """A problem is past one of the [limits](limits.md) on size. Raised before any costly work.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> try:
    ...     gd.Network((node, node + 1) for node in range(6000))
    ... except gd.LimitError as error:
    ...     print(error)
    Too many nodes: 6,001, where the limit is 5,000. ...
    """


class GaussdepWarning(UserWarning):
    """Base of every warning that this library gives.

    Examples
    --------
    Turn them all into errors:

    >>> import warnings
    >>> import pm_gaussdep as gd
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", gd.GaussdepWarning)
    """


class DataWarning(GaussdepWarning):
    """Something in the data may not be what the caller thinks it is.

    Examples
    --------
    >>> import warnings
    >>> import pm_gaussdep as gd
    >>> with warnings.catch_warnings(record=True, action="always", category=gd.DataWarning) as seen:
    ...     events = gd.Sequences(["left", "Left", "right"])
    >>> print(seen[0].message)
    The levels 'Left', 'left' of values differ only in letter case...
    """


class IdentifiabilityWarning(GaussdepWarning):
    """The data or the design say nothing about the parameters named.

    Examples
    --------
    >>> import warnings
    >>> import pm_gaussdep as gd
    >>> sem = gd.SEM(gd.Network([("a", "b")]), 0, 1, 1)
    >>> with warnings.catch_warnings(action="ignore", category=gd.IdentifiabilityWarning):
    ...     sem.standard_errors([({"b": 0.0}, 10)])["a -> b"].item()
    inf
    """


class ReliabilityWarning(GaussdepWarning):
    """A result rests on an approximation that may not hold here.

    Examples
    --------
    >>> import warnings
    >>> import pm_gaussdep as gd
    >>> with warnings.catch_warnings(record=True, action="always") as seen:
    ...     found = gd.sequence_information([[0] * 9, [1] * 9], progressbar=False, random_seed=1)
    >>> print(seen[0].category.__name__, seen[0].message)
    ReliabilityWarning No shuffle made any difference, so the test has no power...
    """


type Held = list[tuple[str, type[GaussdepWarning]]]
_HELD = ContextVar[Held | None]("held", default=None)


@contextlib.contextmanager
def held_warnings(held: Held) -> Iterator[None]:
    """Put what `warn` is told into ``held``. Unlike ``catch_warnings``, this suits threads."""
    token = _HELD.set(held)
    try:
        yield
    finally:
        _HELD.reset(token)


def warn(message: str, category: type[GaussdepWarning]) -> None:
    """Warn, pointing at the first caller outside this package."""
    if (held := _HELD.get()) is not None:
        held.append((message, category))
        return
    inside = os.path.dirname(os.path.dirname(__file__)) + os.sep
    between = contextlib.__file__.removesuffix(".py")  # a block that ends may warn
    warnings.warn(message, category, stacklevel=2, skip_file_prefixes=(inside, between))
