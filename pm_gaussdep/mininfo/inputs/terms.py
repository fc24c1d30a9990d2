"""Reading the user's terms, and expanding them into one statistic for each parameter."""

import inspect
import itertools
import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pm_gaussdep._shared.errors import GaussdepError, ModelError
from pm_gaussdep._shared.labels import as_labels, join_labels, plain, repeated
from pm_gaussdep._shared.options import check_limit
from pm_gaussdep._shared.tables.frames import require_columns
from pm_gaussdep._shared.types import Floats
from pm_gaussdep.mininfo.core.arrangements import Factor, Function, Term
from pm_gaussdep.mininfo.inputs.encoding import MISSING, Column, Encoding

MAX_TERMS = 500
#: More pairs than this are refused as they are, without counting the terms that each would give.
_MAX_PAIRS = 20_000
_FEWER = "Use fewer terms or columns, or merge the rare levels of a category."

_FORMS = (
    "A term is a tuple of columns to multiply, such as ('x', 'y'); 'pairs', for every pair; or a "
    "named function of columns, such as {'ratio': lambda x, y: x / (1 + y)} or "
    "{'ratio': (function, ['x', 'y'])}."
)

type Formula = Callable[..., ArrayLike]
#: ``"pairs"``, a product, a function, or a list or dict of those, as ``gd.Statistics`` describes.
type TermsLike = str | Formula | Iterable[object]


class WrittenTerm(NamedTuple):
    """A term as the user wrote it. ``names`` are columns or vectors."""

    label: str | None
    names: tuple[Hashable, ...]
    function: Formula | None = None


def named_columns(terms: object, vectors: object, columns: Sequence[Hashable]) -> list[object]:
    """Return every label that the arguments may use, or none if only the table can tell."""
    found: list[object] = [*columns]
    pending = [list(terms) if isinstance(terms, tuple) else terms, vectors]
    while pending:
        found.append(item := pending.pop())
        if isinstance(item, Mapping | list | tuple):
            parts = list(item.values() if isinstance(item, Mapping) else item)
            explicit = isinstance(item, tuple) and isinstance(
                parts[-1:] and parts[-1], list | tuple
            )
            pending += [part for part in parts if not (explicit and callable(part))]
        elif isinstance(item, str) and (item != "pairs" or columns):
            found += item.split(":")
        elif inspect.isfunction(item) and len(names := _required_arguments(item)) > 1:
            found += [argument.name for argument in names]
        elif callable(item) or isinstance(item, Iterable):
            return []
    return [item for item in found if isinstance(item, Hashable)]


def _required_arguments(function: Formula) -> list[inspect.Parameter]:
    return [p for p in inspect.signature(function).parameters.values() if p.default is p.empty]


def read_terms(
    terms: TermsLike,
    frame: pd.DataFrame,
    vectors: Mapping[Hashable, Sequence[Hashable]],
    columns: Sequence[Hashable],
) -> list[WrittenTerm]:
    """Return the requests in ``terms``; ``columns`` are those that ``"pairs"`` ranges over."""
    known = [*frame.columns, *vectors]
    home = {label: name for name, labels in vectors.items() for label in labels}
    variables = list(dict.fromkeys(home.get(label, label) for label in columns))

    def read(item: object, label: str | None = None) -> Iterator[WrittenTerm]:
        if isinstance(item, str) and item == "pairs":
            if (count := math.comb(len(variables), 2)) > _MAX_PAIRS:
                check_limit("terms, counting one for each pair", count, MAX_TERMS, _FEWER)
            yield from (WrittenTerm(None, pair) for pair in itertools.combinations(variables, 2))
        elif isinstance(item, Mapping):
            for name, value in item.items():
                yield from read(value, str(name))
        elif callable(item):
            yield _function_request(label, item, None, frame, known)
        elif isinstance(item, str) and ":" in item and item not in known:
            yield WrittenTerm(label, tuple(item.split(":")))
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
            yield WrittenTerm(label, tuple(map(plain, parts)))

    names = terms if isinstance(terms, tuple) else ()
    one_product = names and all(isinstance(n, str | int | np.integer) and n in known for n in names)
    if one_product or isinstance(terms, str | Mapping) or not isinstance(terms, Iterable):
        terms = [terms]
    requests = [request for item in terms for request in read(item)]
    if not requests:
        raise ModelError(f"There are no terms. {_FORMS}")
    require_columns(frame, dict.fromkeys(n for r in requests for n in r.names if n not in vectors))
    return requests


def _function_request(
    label: str | None,
    function: Formula,
    names: Sequence[Hashable] | None,
    frame: pd.DataFrame,
    known: Sequence[Hashable],
) -> WrittenTerm:
    label = label or getattr(function, "__name__", "<lambda>")
    if label == "<lambda>":
        raise ModelError(f"A function needs a name, to label its parameter. {_FORMS}")
    if names is not None:
        return WrittenTerm(label, tuple(map(plain, names)), function)
    unclear = ModelError(f"Say which columns the term {label!r} takes. {_FORMS}")
    try:
        wanted = _required_arguments(function)
    except ValueError:
        raise unclear from None
    if any(p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD) for p in wanted):
        raise unclear
    if len(wanted) != 1 or wanted[0].name in known:
        names = tuple(p.name for p in wanted)
        if any(p.kind is p.KEYWORD_ONLY for p in wanted):
            return WrittenTerm(label, names, partial(_by_keyword, function, names))
        return WrittenTerm(label, names, function)
    recorder = _ColumnRecorder(frame)
    try:
        with np.errstate(all="ignore"):
            function(recorder)
    except GaussdepError:
        raise
    except (AttributeError, TypeError, ValueError) as error:
        raise ModelError(
            f"The term {label!r} failed on the table, which gives it one column at a time as a "
            f"NumPy array: {error}. Use NumPy functions, such as np.cos and np.where; or, for a "
            "function of one row's values, name its arguments after the columns."
        ) from error
    seen = tuple(recorder.seen)
    return WrittenTerm(label, seen, lambda *arrays: function(_Row(zip(seen, arrays, strict=True))))


def _by_keyword(function: Formula, names: Sequence[Hashable], *arrays: np.ndarray) -> ArrayLike:
    return function(**dict(zip(map(str, names), arrays, strict=True)))


class _Row(dict[Hashable, np.ndarray]):
    """What a function of the whole table receives: columns by key or by attribute."""

    def __getattr__(self, name: str) -> np.ndarray:
        return self[name]


class _ColumnRecorder:
    """Stands for the table once, to learn which columns a function reads."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame
        self.seen: dict[Hashable, None] = {}

    def __getitem__(self, label: Hashable) -> np.ndarray:
        require_columns(self._frame, [label])
        self.seen[label] = None
        return self._frame[label].to_numpy()

    __getattr__ = __getitem__


def expand_terms(requests: Sequence[WrittenTerm], encoding: Encoding, values: Floats) -> list[Term]:
    """Return one term for each level of a category, part of a vector and output of a function."""
    outputs = [r.function and _expand_function(r, r.function, encoding, values) for r in requests]
    both = list(zip(requests, outputs, strict=True))
    count = sum(len(own) if own else _count_product(r, encoding) for r, own in both)
    check_limit("terms", count, MAX_TERMS, _FEWER)
    terms = [term for r, own in both for term in own or _expand_product(r, encoding)]
    if twice := repeated(term.label for term in terms):
        raise ModelError(f"Duplicate terms: {join_labels(twice)}. Give each term once.")
    return terms


def _count_product(request: WrittenTerm, encoding: Encoding) -> int:
    return math.prod(
        math.comb(sum(len(_factors(c)) for c in encoding.columns_of(name)) + power - 1, power)
        for name, power in Counter(request.names).items()
    )


def _expand_product(request: WrittenTerm, encoding: Encoding) -> list[Term]:
    options = [
        [f for c in encoding.columns_of(name) for f in _factors(c)] for name in request.names
    ]
    family = request.label or ":".join(map(str, request.names))
    # A repeated vector gives each product twice, as (a, b) and (b, a); keep the first.
    labels: dict[tuple[Factor, ...], str] = {}
    for choice in itertools.product(*options):
        factors = tuple(sorted((factor for _, factor in choice), key=str))
        labels.setdefault(factors, ":".join(text for text, _ in choice))
    if request.label is not None:
        labels = {f: family if len(labels) == 1 else f"{family}[{t}]" for f, t in labels.items()}
    variables = encoding.variables_of(request.names)
    return [Term(label, family, request.names, variables, own) for own, label in labels.items()]


def _factors(column: Column) -> list[tuple[str, Factor]]:
    if column.levels is None:
        gap: list[tuple[str, Factor]] = [(f"{column.label}[{MISSING}]", (column.slot + 1, None))]
        return [(str(column.label), (column.slot, None)), *gap[: column.has_gaps]]
    levels = [*column.levels, *[MISSING][: column.has_gaps]]
    # A column with one level keeps it, so that its terms are refused as constant, not lost.
    codes = [code for code in range(len(levels)) if code != column.reference] or [0]
    return [(f"{column.label}[{levels[code]}]", (column.slot, code)) for code in codes]


def _expand_function(
    request: WrittenTerm, formula: Formula, encoding: Encoding, values: Floats
) -> list[Term]:
    label, names, rows = str(request.label), request.names, len(values)
    function = Function(formula, partial(encoding.read, names))
    if not (arguments := function.read(values)):
        raise ModelError(f"The term {label!r} is constant: it reads no column. {_FORMS}")
    try:
        whole = function(arguments)
    except (TypeError, ValueError):  # written for one row at a time, with `if` or `math`
        function = Function(partial(_row_by_row, formula), function.read)
        whole = function(arguments)
    if whole.ndim == 0:
        raise ModelError(
            f"The term {label!r} is constant: it returned one number, not one for each row."
        )
    if whole.ndim > 2 or len(whole) != rows or not whole.size:
        raise ModelError(
            f"The term {label!r} must return one number, or one vector, for each of the {rows} "
            f"rows; it returned shape {whole.shape}."
        )
    for some in (np.arange(rows)[::-2], np.array([0, 0, rows - 1])):
        part = function([argument[some] for argument in arguments])
        if part.shape != whole[some].shape or not np.allclose(
            part, whole[some], rtol=1e-9, atol=0, equal_nan=True
        ):
            raise ModelError(
                f"The term {label!r} is not a function of one row: its value depends on the other "
                "rows, as a mean, a rank or a random number does. Centre, scale or rank the "
                "columns in the table itself."
            )
    term = Term(label, label, names, encoding.variables_of(names), function=function)
    if whole.ndim == 1:
        return [term]
    return [term._replace(label=f"{label}[{i}]", output=i) for i in range(whole.shape[1])]


def _row_by_row(function: Formula, *arrays: np.ndarray) -> ArrayLike:
    return np.ma.array([function(*row) for row in zip(*arrays, strict=True)])
