"""Values for each term, choices of terms, and the options of an estimate."""

import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import as_labels, join_labels, suggest
from pm_gaussdep._shared.options import check_choice, check_count
from pm_gaussdep._shared.ordering import axis_labels, find_labels, in_order
from pm_gaussdep._shared.tables.columns import real_array
from pm_gaussdep._shared.types import Array, Floats, LabelsLike, RandomSeed, ValuesLike
from pm_gaussdep.mininfo.core.arrangements import Table
from pm_gaussdep.mininfo.core.estimation import METHODS, Estimator
from pm_gaussdep.mininfo.core.pseudo import check_existence


def product_spelling(label: Hashable) -> Hashable:
    """Return one key for ``"x:y"``, ``"y:x"`` and ``("x", "y")``, which are the same product."""
    return tuple(sorted(map(str, label) if isinstance(label, tuple) else str(label).split(":")))


def terms_last(values: ValuesLike, terms: Sequence[str]) -> ValuesLike:
    """Move to the end the axis of a DataFrame or DataArray whose labels are terms."""
    if isinstance(values, pd.DataFrame | xr.DataArray):
        for axis in reversed(range(values.ndim)):
            given = axis_labels(values, axis, terms) or []
            if (find_labels(given, terms, product_spelling) >= 0).any():
                if isinstance(values, xr.DataArray):
                    return values.transpose(..., values.dims[axis])
                return values if axis else values.T
    return values


def in_term_order(values: ValuesLike, terms: Sequence[str], what: str) -> Array:
    """Put labelled values into the order of ``terms``; return anything else as it is."""
    values = terms_last(values, terms)
    given = list(values) if isinstance(values, Mapping) else axis_labels(values, -1, terms) or []
    places = find_labels(terms, given, product_spelling)
    odd = [g for g, place in zip(given, places, strict=True) if place < 0 and g not in terms]
    if len(odd) == len(given) and getattr(values, "ndim", 1) > 1:
        return values  # a batch whose labels name no term is read by position
    if odd:
        raise ModelError(
            f"{what} must have one entry for each of the terms {join_labels(terms)}, and "
            f"{odd[0]!r} is not one.{suggest(odd[0], terms)}"
        )
    ordered = in_order(what, values, terms, product_spelling)
    return list(ordered) if isinstance(values, pd.Series) else ordered  # it may hold tensors


def term_vector(
    values: ValuesLike, terms: Sequence[str], what: str, *, repeat: bool = False
) -> Floats:
    """Return one finite number for each term; with ``repeat``, one number serves for all."""
    vector = real_array(what, in_term_order(values, terms, what))
    if vector.ndim == 0:
        vector = np.full(len(terms) if repeat else 1, vector)
    if vector.shape != (len(terms),) or not np.isfinite(vector).all():
        raise ModelError(
            f"{what} must hold one finite number for each of the {len(terms)} terms "
            f"{join_labels(terms)}; got {values!r}."
        )
    return vector


def term_positions(table: Table, terms: LabelsLike) -> list[int]:
    """Return the positions of terms given by label, family or columns; ``None`` means all."""
    known = table.terms
    found: set[int] = set()
    for name in table.labels if terms is None else as_labels(terms, [t.names for t in known]):
        if not (hits := {k for k, t in enumerate(known) if name in (t.label, t.family, t.names)}):
            raise ModelError(
                f"There is no term {name!r}.{suggest(name, table.labels)} "
                f"The terms are {join_labels(table.labels, 20)}."
            )
        found |= hits
    if not found:
        raise ModelError("There are no terms to test.")
    return sorted(found)


def read_estimator(
    table: Table,
    method: str,
    regularization: bool | float = False,
    draws: int = 2000,
    partners: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> Estimator:
    """Check the options of ``gd.fit_mininfo``, and that the table has an estimate under them."""
    check_choice("method", method, METHODS)
    weight = 1 / table.n_rows if regularization is True else float(regularization or 0)
    if not 0 <= weight < math.inf:
        raise ModelError(f"regularization must be True or at least 0, not {regularization!r}.")
    if weight and method == "ple":
        raise ModelError("regularization needs method='cle': its prior is not conjugate to 'ple'.")
    pairs = None if partners is None else check_count("partners", partners, 2) * table.n_rows // 2
    draws, rng = check_count("draws", draws, 50), np.random.default_rng(random_seed)
    if not weight:
        check_existence(table, pairs)
    return Estimator(method, weight, draws, pairs, int(rng.integers(2**63)), progressbar)
