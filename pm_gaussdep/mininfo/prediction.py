"""The labelled work behind a model's predictions, scores and imputations."""

from collections.abc import Hashable
from functools import cached_property, partial

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import DataError
from pm_gaussdep._shared.labels import join_labels, label_index
from pm_gaussdep._shared.types import Flags, Floats, RandomSeed
from pm_gaussdep.mininfo.core.arrangements import Table
from pm_gaussdep.mininfo.core.fitted.cells import Cells
from pm_gaussdep.mininfo.core.fitted.conditional import (
    CELLS,
    VECTOR_CELLS,
    Conditional,
    quantile_rows,
    restrict,
)
from pm_gaussdep.mininfo.core.fitted.rows import complete
from pm_gaussdep.mininfo.inputs.encoding import Column, Encoding
from pm_gaussdep.mininfo.inputs.new_rows import find_columns, make_cells, read_rows


class Predictor:
    """Keeps each variable's conditional distribution, once it has been needed."""

    def __init__(self, encoding: Encoding, table: Table, thetas: Floats) -> None:
        self._encoding, self._table, self._thetas = encoding, table, thetas
        self._columns = [encoding.columns_of(name) for name in encoding.variables]
        self._conditionals: dict[tuple[int, int], Conditional] = {}

    @cached_property
    def _cells(self) -> list[Cells]:
        return [
            make_cells(own, self._table, CELLS if len(own) == 1 else VECTOR_CELLS, fine_tails=True)
            for own in self._columns
        ]

    @cached_property
    def _allowed(self) -> list[Floats]:
        """For each variable, 1 at the cells that hold values, and 0 at the level of a gap."""
        return [
            np.prod([pd.notna(column.read(cells.values)) for column in own], axis=0, dtype=float)
            for own, cells in zip(self._columns, self._cells, strict=True)
        ]

    def _conditional(self, j: int, draws: int) -> Conditional:
        count = min(draws, len(self._thetas))
        if (j, count) not in self._conditionals:
            thetas = self._thetas[np.arange(count) * len(self._thetas) // count]
            self._conditionals[j, count] = Conditional(self._table, j, self._cells[j], thetas)
        return self._conditionals[j, count]

    def _variable(self, name: Hashable) -> int:
        find_columns(self._encoding, [name])
        return self._encoding.variables_of([name])[0]

    def _neighbours(self, j: int) -> list[int]:
        involves = self._table.involves
        return [int(i) for i in np.flatnonzero(involves[involves[:, j]].any(axis=0)) if i != j]

    def _complete(
        self, rows: Floats, gaps: Flags, draw: int, draws: int, rng: np.random.Generator
    ) -> Floats:
        conditional, draw = partial(self._conditional, draws=draws), draw % len(self._thetas)
        return complete(self._table, rows, gaps, conditional, self._allowed, draw, rng)

    def predict(
        self, frame: pd.DataFrame, name: Hashable, prob: float, draws: int, seed: RandomSeed
    ) -> pd.DataFrame:
        """Return the summary of a column, or of each column of a vector, for each row."""
        j, rng = self._variable(name), np.random.default_rng(seed)
        needed = self._neighbours(j)
        rows, gaps = read_rows(self._encoding, self._table, frame, needed)
        if (lacking := gaps[:, needed].any(axis=1)).any():  # then the other columns matter too
            given = [i for i, own in enumerate(self._columns) if all(c.label in frame for c in own)]
            rows, gaps = read_rows(self._encoding, self._table, frame, set(given) - {j})
        conditional, columns = self._conditional(j, draws), self._encoding.columns_of(name)
        summaries = [_Summary(column, self._cells[j], prob, len(frame)) for column in columns]
        for group in map(np.flatnonzero, (~lacking, lacking)):
            for some in (group[part] for part in conditional.chunks(len(group))):
                if lacking[some[0]]:
                    p = np.zeros((len(some), len(self._allowed[j])))
                    for draw in range(draws):
                        whole = self._complete(rows[some], gaps[some], draw, draws, rng)
                        p += conditional.probabilities(whole, draw % len(self._thetas)) / draws
                else:
                    p = conditional.probabilities(rows[some])
                for summary in summaries:
                    summary.add(some, restrict(p, self._allowed[j]))
        tables = {s.column.label: pd.DataFrame(s.values, frame.index, s.labels) for s in summaries}
        return tables[name] if name in tables else pd.concat(tables, axis=1)

    def score(self, frame: pd.DataFrame, name: Hashable | None, draws: int) -> pd.Series:
        """Return each row's log ratio of conditional to marginal density."""
        joined = np.flatnonzero(self._table.involves.any(axis=0)).tolist()
        scored = joined if name is None else [self._variable(name)]
        needed = sorted({i for j in scored for i in (j, *self._neighbours(j))})
        rows, gaps = read_rows(self._encoding, self._table, frame, needed)
        if (lacking := gaps[:, needed].any(axis=1)).any():
            raise DataError(
                f"A score needs complete rows, and rows {join_labels(frame.index[lacking], 5)} "
                "have missing values. Drop them for every model that you compare."
            )
        total, n = np.zeros(len(frame)), self._table.n_rows
        for j in scored:
            ratio, slots = self._conditional(j, draws).log_ratio(rows), self._table.layout.slots[j]
            seen = np.all([np.isin(rows[:, s], self._table.values[:, s]) for s in slots], axis=0)
            # A new value joins the margin as one more row, so none can score above log(n + 1).
            total += np.where(seen, ratio, np.log(n + 1) - np.logaddexp(0, np.log(n) - ratio))
        return pd.Series(total, frame.index, name="log_score")

    def impute(
        self, frame: pd.DataFrame, draws: int, rng: np.random.Generator
    ) -> list[pd.DataFrame]:
        """Return completed copies of a table."""
        every = range(len(self._columns))
        rows, gaps = read_rows(self._encoding, self._table, frame, every, gaps_are_levels=False)
        copies = []
        for draw in range(draws):
            whole, copy = self._complete(rows, gaps, draw, draws, rng), frame.copy()
            for j in np.flatnonzero(gaps.any(axis=0)):
                for column in self._columns[j]:
                    copy[column.label] = _like(column.decode(whole), frame[column.label]).array
            copies.append(copy)
        return copies


def _like(filled: pd.Series, given: pd.Series) -> pd.Series:
    """Give a completed column the type that it came in, if that type holds its values."""
    if given.isna().all() or (
        given.dtype == "category" and not filled.isin(given.cat.categories).all()
    ):
        return filled
    try:
        cast = filled.astype(given.dtype)
    except (TypeError, ValueError):
        return filled
    return cast if (cast.astype(object) == filled.astype(object)).all() else filled


class _Summary:
    """Collects a column's class probabilities, or its means and intervals."""

    def __init__(self, column: Column, cells: Cells, prob: float, count: int) -> None:
        self.column, self._prob = column, prob
        self._own = cells.table[:, column.slot]
        if column.levels is None:
            self.labels = pd.Index(["mean", "pi_lower", "pi_upper"])
            self._means = cells.mean(self._own)[:, None]
        else:
            self.labels = label_index(column.levels)
            self._means = np.transpose(
                [cells.mean(self._own == k) for k in range(len(self.labels))]
            )
        # The cells of a vector are in no order, so sort them by this column.
        self._order = np.argsort(cells.mean(self._own), kind="stable")
        self._cells = Cells(cells.table, self._own[:, None], np.argsort(self._order)[cells.codes])
        self.values = np.empty((count, len(self.labels)))

    def add(self, rows: np.ndarray, probabilities: Floats) -> None:
        self.values[rows, : self._means.shape[1]] = probabilities @ self._means
        if self.column.levels is None:
            ordered = probabilities[:, self._order]
            levels = (1 - self._prob) / 2, (1 + self._prob) / 2
            ends = [self._own[quantile_rows(self._cells, ordered, level)] for level in levels]
            self.values[rows, 1:] = np.sort(np.transpose(ends), axis=1)
