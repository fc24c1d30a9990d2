"""Reading the user's terms, and expanding them into one statistic for each parameter."""

import inspect
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pm_gaussdep._shared.errors import GaussdepError, ModelError
from pm_gaussdep._shared.labels import as_labels, join_labels, plain, repeated
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.tables.frames import require_columns
from pm_gaussdep.mininfo.inputs.encoding import MISSING, Column, Encoding

MAX_TERMS = 500

_FORMS = (
    "A term is a tuple of columns to multiply, such as ('x', 'y'); 'pairs', for every pair; or a "
    "named function of columns, such as {'ratio': lambda x, y: x / (1 + y)} or "
    "{'ratio': (function, ['x', 'y'])}."
)

#: A slot of the encoded table, and the level that it must equal, or ``None`` for its value.
type Factor = tuple[int, int | None]


@dataclass(frozen=True)
class Request:
    """A term as the user wrote it. ``names`` are columns or vectors."""

    label: str | None
    names: tuple[Hashable, ...]
    function: Callable[..., Any] | None = None


@dataclass(frozen=True)
class Term:
    """One statistic: a product of ``factors``, or one ``output`` of a function.

    The terms that came from one request, such as the levels of a category, share a ``family``.
    """

    label: str
    family: str
    request: Request
    factors: tuple[Factor, ...] = ()
    output: int | None = None


def read_terms(
    terms: Any,
    frame: pd.DataFrame,
    vectors: Mapping[Hashable, Sequence[Hashable]],
    columns: Sequence[Hashable],
) -> list[Request]:
    """Return the requests in ``terms``; ``columns`` are those that ``"pairs"`` ranges over."""
    known = [*frame.columns, *vectors]
    home = {label: name for name, labels in vectors.items() for label in labels}
    variables = list(dict.fromkeys(home.get(label, label) for label in columns))

    def read(item: Any, label: str | None = None) -> Iterator[Request]:
        if isinstance(item, str) and item == "pairs":
            _check_count(math.comb(len(variables), 2))
            yield from (Request(None, pair) for pair in itertools.combinations(variables, 2))
        elif isinstance(item, Mapping):
            for name, value in item.items():
                yield from read(value, str(name))
        elif callable(item):
            yield _function_request(label, item, None, frame, known)
        elif isinstance(item, str) and ":" in item and item not in known:
            yield Request(label, tuple(item.split(":")))
        elif isinstance(item, str) or not isinstance(item, Iterable):
            raise ModelError(f"The term {item!r} is not a product or a function. {_FORMS}")
        elif any(map(callable, parts := list(item))):
            at = next(i for i, part in enumerate(parts) if callable(part))
            function = parts.pop(at)
            if label is None and at > 0 and isinstance(parts[0], str):
                label = parts.pop(0)
            names = as_labels(parts[0], known) if len(parts) == 1 else parts
            yield _function_request(label, function, names or None, frame, known)
        else:
            yield Request(label, tuple(map(plain, parts)))

    one_product = isinstance(terms, tuple) and terms and all(_is_among(t, known) for t in terms)
    if one_product or isinstance(terms, str | Mapping) or not isinstance(terms, Iterable):
        terms = [terms]
    requests = [request for item in terms for request in read(item)]
    if not requests:
        raise ModelError(f"There are no terms. {_FORMS}")
    require_columns(frame, dict.fromkeys(n for r in requests for n in r.names if n not in vectors))
    return requests


def _is_among(item: Any, known: Sequence[Hashable]) -> bool:
    return isinstance(item, str | int | np.integer) and item in known


def _function_request(
    label: str | None,
    function: Callable[..., Any],
    names: Sequence[Hashable] | None,
    frame: pd.DataFrame,
    known: Sequence[Hashable],
) -> Request:
    label = label or getattr(function, "__name__", "<lambda>")
    if label == "<lambda>":
        raise ModelError(f"A function needs a name, to label its parameter. {_FORMS}")
    if names is not None:
        return Request(label, tuple(map(plain, names)), function)
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        raise ModelError(f"Say which columns the term {label!r} takes. {_FORMS}") from None
    wanted = [p for p in parameters if p.default is p.empty]
    if any(p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD) for p in wanted):
        raise ModelError(f"Say which columns the term {label!r} takes. {_FORMS}")
    if len(wanted) != 1 or wanted[0].name in known:
        names = tuple(p.name for p in wanted)
        if any(p.kind is p.KEYWORD_ONLY for p in wanted):
            return Request(label, names, partial(_by_keyword, function, names))
        return Request(label, names, function)
    spy = _Spy(frame)
    try:
        with np.errstate(all="ignore"):
            function(spy)
    except GaussdepError:
        raise
    except (AttributeError, TypeError, ValueError) as error:
        raise ModelError(
            f"The term {label!r} failed on the table, which gives it one column at a time as a "
            f"NumPy array: {error}. Use NumPy functions, such as np.cos and np.where; or, for a "
            "function of one row's values, name its arguments after the columns."
        ) from error
    seen = tuple(spy.seen)
    return Request(label, seen, lambda *arrays: function(_Row(zip(seen, arrays, strict=True))))


def _by_keyword(function: Callable[..., Any], names: Sequence[Any], *arrays: Any) -> Any:
    return function(**dict(zip(names, arrays, strict=True)))


class _Row(dict[Hashable, Any]):
    """What a function of the whole table receives: columns by key or by attribute."""

    def __getattr__(self, name: str) -> Any:
        return self[name]


class _Spy:
    """Stands for the table once, to learn which columns a function reads."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame
        self.seen: dict[Hashable, None] = {}

    def __getitem__(self, label: Hashable) -> Any:
        require_columns(self._frame, [label])
        self.seen[label] = None
        return self._frame[label].to_numpy()

    __getattr__ = __getitem__


def function_arguments(
    request: Request, encoding: Encoding, values: NDArray[np.float64]
) -> list[NDArray[Any]]:
    """Return what the function of ``request`` is given: a vector is one array of its columns."""
    return [
        encoding.columns[name].read(values)
        if name in encoding.columns
        else np.column_stack([encoding.columns[c].read(values) for c in encoding.variables[name]])
        for name in request.names
    ]


def expand_terms(
    requests: Sequence[Request], encoding: Encoding, values: NDArray[np.float64]
) -> list[Term]:
    """Return one term for each level of a category, part of a vector and output of a function."""
    terms: list[Term] = []
    for request in requests:
        if request.function is None:
            terms += _expand_product(request, encoding)
        else:
            terms += _expand_function(request, function_arguments(request, encoding, values))
        _check_count(len(terms))
    if twice := repeated(term.label for term in terms):
        raise ModelError(f"Duplicate terms: {join_labels(twice)}. Give each term once.")
    return terms


def _check_count(count: int) -> None:
    remedy = "Use fewer terms or columns, or merge the rare levels of a category."
    check_limit("terms", count, MAX_TERMS, remedy)


def _expand_product(request: Request, encoding: Encoding) -> list[Term]:
    options = [
        [
            option
            for label in ([name] if name in encoding.columns else encoding.variables[name])
            for option in _factors(encoding.columns[label])
        ]
        for name in request.names
    ]
    _check_count(math.prod(map(len, options)))
    family = request.label or ":".join(map(str, request.names))
    # A repeated vector gives each product twice, as (a, b) and (b, a); keep the first.
    labels: dict[tuple[Factor, ...], str] = {}
    for choice in itertools.product(*options):
        factors = tuple(sorted((factor for _, factor in choice), key=str))
        labels.setdefault(factors, ":".join(text for text, _ in choice))
    if request.label is not None:
        labels = {f: family if len(labels) == 1 else f"{family}[{t}]" for f, t in labels.items()}
    return [Term(label, family, request, factors) for factors, label in labels.items()]


def _factors(column: Column) -> list[tuple[str, Factor]]:
    if column.levels is None:
        gap: list[tuple[str, Factor]] = [(f"{column.label}[{MISSING}]", (column.slot + 1, None))]
        return [(str(column.label), (column.slot, None)), *gap[: column.has_gaps]]
    levels = [*column.levels, *[MISSING][: column.has_gaps]]
    # A column with one level keeps it, so that its terms are refused as constant, not lost.
    codes = [code for code in range(len(levels)) if code != column.reference] or [0]
    return [(f"{column.label}[{levels[code]}]", (column.slot, code)) for code in codes]


def _expand_function(request: Request, arguments: Sequence[NDArray[Any]]) -> list[Term]:
    label = str(request.label)
    if not arguments:
        raise ModelError(f"The term {label!r} is constant: it reads no column. {_FORMS}")
    rows = len(arguments[0])
    try:
        whole = call(request, arguments)
    except (TypeError, ValueError):  # written for one row at a time, with `if` or `math`
        request = replace(request, function=_row_by_row(request.function))
        whole = call(request, arguments)
    if whole.ndim == 0:
        raise ModelError(
            f"The term {label!r} is constant: it returned one number, not one for each row."
        )
    if whole.ndim > 2 or len(whole) != rows:
        raise ModelError(
            f"The term {label!r} must return one number, or one vector, for each of the {rows} "
            f"rows; it returned shape {whole.shape}."
        )
    for some in (np.arange(rows)[::-2], np.array([0, 0, rows - 1])):
        part = call(request, [argument[some] for argument in arguments])
        if part.shape != whole[some].shape or not np.allclose(
            part, whole[some], rtol=1e-9, atol=0, equal_nan=True
        ):
            raise ModelError(
                f"The term {label!r} is not a function of one row: its value depends on the other "
                "rows, as a mean, a rank or a random number does. Centre, scale or rank the "
                "columns in the table itself."
            )
    if whole.ndim == 1:
        return [Term(label, label, request)]
    return [Term(f"{label}[{i}]", label, request, output=i) for i in range(whole.shape[1])]


def _row_by_row(function: Any) -> Callable[..., Any]:
    return lambda *arrays: [function(*row) for row in zip(*arrays, strict=True)]


def call(request: Request, arguments: Sequence[NDArray[Any]]) -> NDArray[np.float64]:
    """Return the user's function of ``arguments``, which it cannot alter."""
    assert request.function is not None
    with np.errstate(all="ignore"):
        return np.asarray(request.function(*(a.copy() for a in arguments)), dtype=float)
