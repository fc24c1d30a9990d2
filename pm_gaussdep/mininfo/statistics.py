"""The canonical statistics h: which columns depend on each other, how, and on what scale.

`Statistics` is this part's door. It reads the user's table and terms into an `EncodedTable`, which
is all that the fits and samplers see.
"""

import copy
from collections.abc import Hashable, Mapping, Sequence
from itertools import chain

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.containers import read_observations
from pm_gaussdep._shared.display import Displayed, Parts
from pm_gaussdep._shared.errors import DataError, ModelError
from pm_gaussdep._shared.labels import as_labels, join_labels, repeated, storable_name
from pm_gaussdep._shared.limits import check_choice, check_kind
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import Array, Floats, LabelsLike, TableLike, Tensor
from pm_gaussdep.mininfo.arrangements import EncodedTable, check_identified
from pm_gaussdep.mininfo.encoding import Encoding, usable_rows
from pm_gaussdep.mininfo.terms import Factor, TermsLike, expand_terms, read_terms

SCALES = ("raw", "common", "partial_correlation")


class _Scales(pd.Series):
    """A Series that can multiply a tensor from the left, as ``scale * z`` does in a prior."""

    @property
    def _constructor(self) -> type["_Scales"]:
        return _Scales

    def __mul__(self, other: Array) -> Array:
        return other * self.to_numpy() if is_tensor(other) else super().__mul__(other)


class Statistics(Displayed):
    """The canonical statistics h of a minimum information dependence model.

    Parameters
    ----------
    data : table
        One row for each observation. Text, categorical and boolean columns are categories; the
        others are numbers.
    terms : list, dict or "pairs"
        Each entry of a list is one of:

        - a tuple of columns to multiply, such as ``("x", "y")`` or ``("x", "x", "z")``;
        - ``"pairs"``, for the product of the normal scores of every pair of variables;
        - ``{name: function}``, where the function's arguments are named after columns, or it has
          one argument, the table; or ``{name: (function, columns)}``. It gets NumPy arrays and
          returns one number, or one vector, for each row.

        A category gives one term for each level but its reference, and a vector one for each of
        its columns. An ordered category gives one term, for its normal scores.
    reference : dict, optional
        The reference level of categories. The default is the first: in a categorical's own order,
        else in sorted order. A numeric or ordered column named here gets a term for each level.
    vectors : dict, optional
        ``{name: columns}`` for variables of several columns, which are rearranged together. A term
        may name the vector or its columns.
    missing : {"fit", "drop", "level", "raise"}
        By default, gaps are taken to be missing at random, and are fitted along with θ. ``"drop"``
        leaves their rows out, and ``"raise"`` refuses them. ``"level"`` makes a gap in a category a
        level of its own, for an answer such as "does not apply"; gaps in numbers are still fitted.
    copula : bool, optional
        Whether products multiply normal scores, which no increasing transformation of a column
        changes. By default ``"pairs"`` does, and a product that you name multiplies the numbers
        themselves. With ``False``, an ordered category gets a term for each level. A function
        always sees the values.
    groups : label or list of labels, optional
        Columns that name clusters of rows, such as sites or families. Rows are shuffled only within
        a group, so each group has its own margins, and θ is the dependence within groups.
    columns : list, optional
        The columns of the model. The default is those that the terms use, where ``"pairs"`` uses
        all. A column that is in no term is independent of the others.
    name : str, optional
        A prefix for the dimension ``term``, so that two sets of statistics can share a model.

    Raises
    ------
    NotIdentifiedError
        If terms are constant, additive, or linearly dependent modulo additive functions. ``x + y``
        and ``x * x`` are additive, and ``x * y`` repeats ``(x - y) ** 2``. Such terms say nothing
        about dependence.

    Notes
    -----
    A product may also be written as its label, ``"x:y"``. Centre the columns of a product of three
    or more, or the term mostly repeats the shorter products.

    A function gets a category as its levels, and whole columns at once, so write it with NumPy.
    It must be finite for every combination of the
    columns' values, and must not look at other rows, as ``x - x.mean()`` does. Functions run in
    compiled code if their columns' distinct values have at most 8.4 million combinations in all, as
    two continuous columns of 2,896 rows do. Beyond that they run in NumPy, more slowly.

    There are [limits](limits.md) on the terms, the levels of a category and rows × terms.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> data = {"x": [0.2, 0.5, 0.9, 0.4], "y": [3, 0, 1, 2], "sex": ["f", "m", "m", "f"]}
    >>> statistics = gd.Statistics(data, [("x", "sex"), {"ratio": lambda x, y: x / (1 + y)}])
    >>> statistics.coords
    {'term': ['x:sex[m]', 'ratio']}
    >>> statistics.reference
    {'sex': 'f'}
    """

    def __init__(
        self,
        data: TableLike,
        terms: TermsLike,
        *,
        reference: Mapping[Hashable, Hashable] | None = None,
        vectors: Mapping[Hashable, Sequence[Hashable]] | None = None,
        missing: str = "fit",
        copula: bool | None = None,
        groups: LabelsLike = None,
        columns: Sequence[Hashable] | None = None,
        name: str | None = None,
    ) -> None:
        table = read_observations(data)
        check_choice("missing", missing, ("fit", "drop", "level", "raise"))
        check_choice("copula", copula, (None, True, False))
        self._dim = "term" if name is None else storable_name(f"{name}_term")
        listed = [] if columns is None else as_labels(columns, table.labels)
        grouping = [] if groups is None else as_labels(groups, table.labels)
        if len(grouping) == len(table) and not all(label in table for label in grouping):
            raise ModelError("groups must be labels of columns. Add the groups to the table.")
        table.positions(grouping, "groups column")
        table.positions([*listed, *(reference or {})])
        # Each variable, with its columns. Those that the terms or `columns` name are modelled.
        every = _read_variables(table, vectors or {})
        home = {label: name for name, own in every.items() for label in own}
        paired = list(dict.fromkeys(home[k] for k in listed or table.labels if k not in grouping))
        self._families = read_terms(terms, table, [*table.labels, *every], paired)
        used = {name for family in self._families for name in family.names}
        if clash := used.intersection(grouping):
            raise ModelError(
                f"The groups {join_labels(clash)} are in a term. Each group has its own margins "
                "already: remove the term, or leave out groups=."
            )
        used |= {*listed} - {*grouping}
        variables = {name: own for name, own in every.items() if used & {name, *own}}
        rows = usable_rows(table, [*chain(*variables.values()), *grouping], missing)
        self._encoding = Encoding(rows, variables, grouping, reference or {}, missing)
        self._table = self._expand(self._encoding.encode(rows), copula)
        # An array is a table in its own right only if the columns are labelled 0, 1, ...
        width = len(table.labels)
        self._array_shape = (width,) if list(table.labels) == list(range(width)) else None
        self._dropped = len(table) - len(rows)
        check_identified(self._table)

    def _expand(self, values: Floats, copula: bool | None) -> EncodedTable:
        complete = EncodedTable(self._encoding, [], values).values
        terms = expand_terms(self._families, self._encoding, complete, copula)
        return EncodedTable(self._encoding, terms, values)

    def _without_scores(self) -> "Statistics":
        """Return the statistics as ``copula=False`` would have made them."""
        raw, kept = self._expand(self._table.given, False), {t.family for t in self._table.terms}
        return with_table(self, raw.with_terms([term for term in raw.terms if term.family in kept]))

    @property
    def terms(self) -> tuple[str, ...]:
        """The label of each term, in the order of θ."""
        return tuple(self._table.labels)

    @property
    def coords(self) -> dict[str, list[str]]:
        """Coordinates for ``pm.Model``: the dimension ``term``."""
        return {self._dim: list(self.terms)}

    @property
    def variables(self) -> tuple[Hashable, ...]:
        """The columns and vectors that are rearranged separately."""
        return tuple(self._encoding.variables)

    @property
    def reference(self) -> dict[Hashable, Hashable]:
        """The reference level of each category whose levels are in a product."""
        coded = {slot for term in self._table.terms for slot, level in term.factors if level >= 0}
        columns = [c for c in self._encoding.categories if c.slot in coded]
        return {c.label: c.levels[c.reference] for c in columns}

    @property
    def scale(self) -> pd.Series:
        """For each term, the θ of a moderate dependence, in the term's own units.

        `prior` is built on it, and priors of your own should be. For the product of two numbers
        or scores it is 1 / (sd₁ sd₂), which gives a correlation of 0.62. In general
        it is 1 over the standard deviation, under independence, of the part of the term
        that is not additive. In a product, a level of a category counts as a fair coin. For two
        Gaussian columns, 2, 5 and 10 scales give correlations of 0.78, 0.90 and 0.95. With
        ``groups``, the standard deviations are those within groups.
        """
        return _Scales(term_scales(self._table), pd.Index(self.terms, name=self._dim), name="scale")

    def prior(self, name: str) -> Tensor:
        """Add a prior for θ to the current model: Cauchy about 0, with twice `scale`.

        Its heavy tails leave a strong dependence to the data, where a normal prior would shrink it
        and make up for that with false links. They also put some draws from the prior itself so far
        out that no table can be drawn at them.

        Examples
        --------
        >>> import pymc as pm
        >>> import pm_gaussdep as gd
        >>> statistics = gd.Statistics({"x": [0.2, 0.5, 0.9], "y": [3, 0, 1]}, "pairs")
        >>> with pm.Model() as model:
        ...     theta = statistics.prior("theta")
        >>> model.coords["term"]
        ('x:y',)
        """
        from pm_gaussdep.mininfo.model.prior import default_prior

        return default_prior(name, self.scale)

    def __len__(self) -> int:
        return self._table.n_terms

    def __repr__(self) -> str:
        dropped = f" ({self._dropped} dropped for missing values)" if self._dropped else ""
        lines = [
            f"Statistics of {self._table.n_rows} rows{dropped}",
            f"  variables: {join_labels(self.variables, 12)}",
            f"  terms: {join_labels(self.terms, 12)}",
        ]
        if gaps := self._table.gaps.sum():
            lines[0] += f", with {gaps} gaps"
        if self._encoding.groups:
            lines[0] += f", in {self._table.groups.max() + 1} groups"
        if scored := [self._encoding.labels[slot] for slot in sorted(self._table.scores)]:
            lines.append(f"  normal scores of: {join_labels(scored, 12)}")
        if self.reference:
            lines.append(f"  reference levels: {self.reference}")
        return "\n".join(lines)

    def _parts(self) -> Parts:
        names, used = self.variables, [dict.fromkeys(term.variables) for term in self._table.terms]
        listed = [join_labels(names[k] for k in own) for own in used]
        table = pd.DataFrame({"variables": listed}, pd.Index(self.terms, name=self._dim))
        return [repr(self), table]

    def encode(self, data: TableLike | None = None) -> Floats:
        """Return a table as the array that ``gd.MinInfo`` draws, for ``pm.Data`` or ``pm.logp``.

        Parameters
        ----------
        data : table, optional
            Columns match by label; the default is the table that the statistics were built from.
            An array that is already encoded is returned as it is.

        Returns
        -------
        ndarray
            Shape (rows, columns). A category is stored as the position of its level, and a gap
            as NaN.
        """
        return self._read(data)[0]

    def _read(self, data: TableLike | None) -> tuple[Floats, pd.Index | None]:
        """Return an encoded table, and the labels of its rows if it has any."""
        if data is None:
            return self._table.given.copy(), None
        shape = self._array_shape
        if isinstance(data, np.ndarray) and not data.dtype.names and data.shape[1:] != shape:
            return self._encoding.check(data), None
        labels, missing = list(self._encoding.columns), self._encoding.missing
        rows = usable_rows(read_observations(data), labels, missing)
        return self._encoding.encode(rows), rows.index if rows.indexed else None

    def decode(self, draws: ArrayLike | xr.Dataset | xr.DataTree) -> pd.DataFrame:
        """Return draws of ``gd.MinInfo`` as tables, with the labels and types of the data.

        Parameters
        ----------
        draws : array or DataArray
            Shape (..., rows, columns), such as ``idata.posterior_predictive["table"]``. Draws
            are read by the columns and levels that their coordinate ``<name>_column`` lists. Where
            nothing lists them, they must be in the order of these statistics.

        Returns
        -------
        DataFrame
            One table; or, for many, one long table indexed by the leading dimensions and ``row``,
            so that ``tables.loc[chain, draw]`` is one of them.
        """
        if isinstance(draws, xr.Dataset | xr.DataTree):
            if len(draws.data_vars) != 1:
                raise DataError("Select one variable, as in idata.posterior_predictive['table'].")
            [draws] = draws.data_vars.values()
        if isinstance(draws, xr.DataArray):
            draws = draws.transpose("chain", "draw", "sample", ..., missing_dims="ignore")
            draws = self._encoding.align(draws)
        values = self._encoding.check(draws)
        tables = self._encoding.decode(values.reshape(-1, values.shape[-1]))
        if values.ndim == 2:
            return tables
        levels: list[ArrayLike] = [range(size) for size in values.shape[:-1]]
        names = {3: ["draw"], 4: ["chain", "draw"]}.get(values.ndim, [None] * (values.ndim - 2))
        if isinstance(draws, xr.DataArray):
            names = [str(dim) for dim in draws.dims[:-2]]
            levels[:-1] = [draws[dim].to_numpy() for dim in names]
        return tables.set_axis(pd.MultiIndex.from_product(levels, names=[*names, "row"]))

    def evaluate(self, data: TableLike | None = None) -> pd.DataFrame:
        """Return h for each row of a table; the column sums are the sufficient statistics.

        Parameters
        ----------
        data : table, optional
            The default is the table that the statistics were built from. The long table from
            ``decode`` is accepted, and its index is kept.

        Returns
        -------
        DataFrame
            One column for each term, which is NaN where the row lacks one of its columns. Scores
            are those of the statistics' own table.
        """
        (values, index), table = self._read(data), self._table
        terms = table.terms_at(table.fill(values))
        terms[table.involves @ self._encoding.gaps(values)] = np.nan
        return pd.DataFrame(terms.T, index=index, columns=pd.Index(self.terms, name=self._dim))


def _read_variables(
    table: Table, vectors: Mapping[Hashable, LabelsLike]
) -> dict[Hashable, list[Hashable]]:
    """Return the columns of each vector, and each other column on its own, in the table's order."""
    if not isinstance(vectors, Mapping):
        raise ModelError("vectors must be a dict, such as {'wind': ['east', 'north']}.")
    members = {name: as_labels(labels, table.labels) for name, labels in vectors.items()}
    table.positions(chain(*members.values()))
    if twice := repeated(chain(*members.values())):
        raise ModelError(f"A column can be in one vector only, once: {join_labels(twice)}.")
    if bad := [name for name, labels in members.items() if name in table or not labels]:
        raise ModelError(
            f"A vector needs some columns, and a name that is not a column's: {join_labels(bad)}."
        )
    home = {label: name for name, labels in members.items() for label in labels}
    return {home.get(k, k): members[home[k]] if k in home else [k] for k in table.labels}


def table_for(statistics: Statistics, data: TableLike | None = None) -> EncodedTable:
    """Return the terms of ``statistics`` bound to ``data``, by default its own table."""
    check_kind(statistics, Statistics, "gd.Statistics(data, terms)")
    table = statistics._table.with_values(statistics.encode(data))
    if table is not statistics._table:
        check_identified(table)
    return table


def with_table(statistics: Statistics, table: EncodedTable) -> Statistics:
    """Return the statistics of a table that came from them, with other rows or fewer terms."""
    other = copy.copy(statistics)
    other._table = table
    other._dropped *= table.given is statistics._table.given
    return other


def rescale(statistics: Statistics, thetas: Floats, scale: str) -> Floats:
    """Return rows of θ on one of the `SCALES`."""
    if check_choice("scale", scale, SCALES) == "raw":
        return thetas
    common = thetas / term_scales(table := statistics._table)
    return common if scale == "common" else partial_correlations(table, thetas, common)


#: A function's spread is measured on at least this many rows, and copies of each observed value.
_ROWS, _COPIES = 2**17, 8
_CHUNK = 2**20


def term_scales(table: EncodedTable) -> Floats:
    """Return 1 over the standard deviation of what is not additive in each term, at θ = 0."""
    rules = [_function_variance if term.function else _product_variance for term in table.terms]
    variance = np.array([rule(table, k) for k, rule in enumerate(rules)])
    return np.where(variance > 0, variance, 1.0) ** -0.5


def _product_variance(table: EncodedTable, k: int) -> float:
    """Sum the variances of the interactions of two or more factors.

    A level counts as a fair coin, or a rare one would make a huge log odds ratio seem moderate.
    """
    constant, single, joint = 1.0, 0.0, 0.0
    for factors in table.parts(table.terms[k]).values():
        levels = all(level >= 0 for _, level in factors)
        square, variance = (0.25, 0.25) if levels else table.moments(factors)
        joint = joint * (square + variance) + single * variance
        constant, single = constant * square, single * square + constant * variance
    return joint


def _function_variance(table: EncodedTable, k: int) -> float:
    """Shuffle many copies within groups, and remove each variable's effect by backfitting."""
    rng, copies = np.random.default_rng(0), max(_ROWS // table.n_rows, _COPIES)
    rows = np.zeros((table.n_variables, copies * table.n_rows), dtype=np.int32)
    seats, groups = np.sort(table.groups).repeat(copies), []
    for j in np.flatnonzero(table.involves[k]):
        # Each value in each group has an effect. Sorted, the order of the rows does not matter.
        codes = np.unique(table.groups * table.n_rows + table.distinct[1][j], False, True)[1]
        rows[j] = np.argsort(codes).repeat(copies)[np.argsort(seats + rng.random(len(seats)))]
        groups.append(codes[rows[j]])
    residual = table.evaluate(rows, [k])[0]
    for group in groups * 8:
        residual -= (np.bincount(group, residual) / np.bincount(group))[group]
    fitted = sum(group.max() for group in groups)
    return residual @ residual / max(len(residual) - fitted, len(residual) / 2)


def partial_correlations(table: EncodedTable, thetas: Floats, common: Floats) -> Floats:
    """Return each θ as the partial correlation of Gaussian columns with the table's variances.

    With groups, those are the variances within them. Products of two variables fill a precision
    matrix, whose diagonal the variances then fix. Any other term counts as a pair of columns on
    its own, with θ on the ``common`` scale.
    """
    result = 2 * common / (1 + np.sqrt(1 + 4 * common**2))
    nodes: dict[tuple[Factor, ...], int] = {}
    sides = enumerate(table.parts(term).values() for term in table.terms)
    edges = {k: [nodes.setdefault(f, len(nodes)) for f in v] for k, v in sides if len(v) == 2}
    if not edges:
        return result
    pairs, (first, second) = list(edges), np.transpose(list(edges.values()))
    spread = np.sqrt([table.moments(factors)[1] for factors in nodes])
    size = max(_CHUNK // len(nodes) ** 2, 1)
    for start in range(0, len(thetas), size):
        standard = thetas[start : start + size, pairs] * spread[first] * spread[second]
        coupling = np.zeros((len(standard), len(nodes), len(nodes)))
        coupling[:, first, second] = coupling[:, second, first] = standard
        root = np.sqrt(_unit_diagonal(coupling))
        result[start : start + size, pairs] = standard / root[:, first] / root[:, second]
    return result


def _unit_diagonal(coupling: Floats) -> Floats:
    """Return each d for which diag(d) - coupling is the inverse of a correlation matrix.

    It minimises Σ d - log det, which is self-concordant, so damped Newton steps always converge.
    """
    diagonal, identity = 1 + np.abs(coupling).sum(axis=-1), np.eye(coupling.shape[-1])
    for _ in range(10_000):
        cov = np.linalg.inv(diagonal[..., None] * identity - coupling)
        gap = np.diagonal(cov, axis1=1, axis2=2) - 1
        step = np.linalg.solve(cov**2, gap[..., None])[..., 0]
        decrement = np.sqrt(np.abs((step * gap).sum(axis=1, keepdims=True)))
        diagonal += step / (1 + decrement)
        if decrement.max() < 1e-6:
            break
    return diagonal
