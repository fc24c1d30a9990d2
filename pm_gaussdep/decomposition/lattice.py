"""The dependency lattice: maximum-entropy models, and the edges between them."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.display import Displayed, Parts
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import storable_labels
from pm_gaussdep._shared.options import nats_per
from pm_gaussdep._shared.types import Floats, Ints, LabelsLike
from pm_gaussdep.decomposition.core import linalg as la
from pm_gaussdep.decomposition.core.atoms import (
    Informations,
    Sizes,
    block_slices,
    informations,
    residuals,
)
from pm_gaussdep.decomposition.core.tables import table_informations
from pm_gaussdep.decomposition.inputs.blocks import ROLES, Sources, describe_blocks, name_blocks
from pm_gaussdep.decomposition.inputs.covariance import CovarianceLike, Do, read_covariance
from pm_gaussdep.decomposition.inputs.factoring import select
from pm_gaussdep.decomposition.inputs.probabilities import JointLike, is_joint, read_tables

#: Blocks are numbered 0 (first source), 1 (second source) and 2 (target).
type Clique = tuple[int, ...]

#: The cliques of each model, and the blocks at which they meet.
MODELS: dict[str, tuple[list[Clique], list[Clique]]] = {
    "M1": ([(0,), (1,), (2,)], []),
    "M2": ([(0, 1), (2,)], []),
    "M3": ([(0, 2), (1,)], []),
    "M4": ([(1, 2), (0,)], []),
    "M5": ([(0, 1), (0, 2)], [(0,)]),
    "M6": ([(0, 1), (1, 2)], [(1,)]),
    "M7": ([(0, 2), (1, 2)], [(2,)]),
    "M8": ([(0, 1, 2)], []),
}
#: The paper's letters; it leaves the four edges that add X0X1 unnamed.
_EDGES = {
    "a": ("M1", "M2"),
    "b": ("M1", "M3"),
    "c": ("M1", "M4"),
    "d": ("M2", "M5"),
    "e": ("M3", "M5"),
    "f": ("M2", "M6"),
    "g": ("M4", "M6"),
    "h": ("M3", "M7"),
    "i": ("M4", "M7"),
    "j": ("M5", "M8"),
    "k": ("M6", "M8"),
    "l": ("M7", "M8"),
}
_BLOCKS = ("X0", "X1", "Y")


def constraints(model: str) -> set[Clique]:
    """Return the pairs of blocks whose joint distribution a model keeps."""
    return {pair for clique in MODELS[model][0] for pair in combinations(clique, 2)}


def describe(model: str) -> str:
    """Return a model's cliques as the paper writes them."""
    return ", ".join("".join(_BLOCKS[b] for b in clique) for clique in MODELS[model][0])


def over_cliques(term: Callable[[Ints], float], sizes: Sizes) -> pd.Series:
    """Return for each model the sum of ``term(positions)`` over cliques, less over separators."""
    owner = np.repeat([0, 1, 2], sizes)

    def total(parts: list[Clique]) -> float:
        return sum(term(np.flatnonzero(np.isin(owner, part))) for part in parts)

    values = [total(cliques) - total(separators) for cliques, separators in MODELS.values()]
    return pd.Series(values, pd.Index(list(MODELS), name="model"))


def _maximum_entropy(cov: Floats, sizes: Sizes, model: str) -> Floats:
    """Keep the constrained blocks, and fill the rest with what passes through the third."""
    fitted, blocks, kept = cov.copy(), block_slices(sizes), constraints(model)
    for one, other in {(0, 1), (0, 2), (1, 2)} - kept:
        a, b, via = blocks[one], blocks[other], blocks[3 - one - other]
        fitted[a, b] = 0
        if len(kept) == 2:
            root = la.cholesky(cov[via, via])
            fitted[a, b] = la.solve_lower(root, cov[via, a]).T @ la.solve_lower(root, cov[via, b])
        fitted[b, a] = fitted[a, b].T
    return fitted


@dataclass(frozen=True, repr=False)
class DependencyLattice(Displayed):
    """The models and edges behind an Idep decomposition; made by `dependency_lattice`.

    Attributes
    ----------
    covariances : DataArray or None
        The maximum-entropy covariances, with dimensions (model, variable, variable_aux). A table
        of probabilities has none.
    models : DataFrame
        Rows M1 to M8: the ``constraints`` kept, and the ``information`` I(X0, X1; Y). A table
        of probabilities adds M9, the table itself, above the edge m.
    edges : DataFrame
        Rows a to l: the ``lower`` and ``upper`` model, the constraint that the edge ``adds``, the
        ``value`` by which the information rises, and whether it is a ``minimum``. The least edge
        that adds X0Y is unique_0, and the least that adds X1Y is unique_1; ties are all marked.
    units : str
        The unit of information.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> cov = [[1, -0.2, 0.7], [-0.2, 1, -0.7], [0.7, -0.7, 1]]
    >>> gd.dependency_lattice(cov, sources=(0, 1), target=2).models.loc["M7", "constraints"]
    'X0Y, X1Y'
    """

    covariances: xr.DataArray | None
    models: pd.DataFrame
    edges: pd.DataFrame
    units: str
    _number_format = None

    def to_dataframe(self) -> pd.DataFrame:
        """Return the table of edges."""
        return self.edges.copy()

    def _parts(self) -> Parts:
        names = self.models.attrs
        key = [
            f"{x}: {names[role]}" for x, role in zip(_BLOCKS, ROLES, strict=True) if role in names
        ]
        heading = "\n".join([f"Dependency lattice, in {self.units}", *key, ""])
        return [heading, self.models.round(4), "", self.edges.round(4)]


def dependency_lattice(
    cov: CovarianceLike | JointLike,
    *,
    sources: Sources,
    target: LabelsLike,
    given: LabelsLike = None,
    do: Do | None = None,
    labels: Sequence[Hashable] | None = None,
    units: str = "bits",
) -> DependencyLattice:
    """Return the maximum-entropy models of a distribution, and the edges between them.

    Parameters
    ----------
    cov : covariance
        One matrix of numbers or one table of probabilities, in any form that `pid` takes.
    sources, target, given, do, labels, units
        As in `pid`.

    Returns
    -------
    DependencyLattice
        Covariances, informations and edge values.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> cov = [[1, -0.2, 0.7], [-0.2, 1, -0.7], [0.7, -0.7, 1]]
    >>> gd.dependency_lattice(cov, sources=(0, 1), target=2).edges.query("minimum").round(4)
         lower upper adds   value  minimum
    edge
    h       M3    M7  X1Y  0.2877     True
    i       M4    M7  X0Y  0.2877     True
    """
    blocks = name_blocks(sources, target)
    if is_joint(cov):
        tables = read_tables(cov, blocks, given, do=do, labels=labels)
        if tables.values[..., 0, 0, 0, 0].size != 1:
            raise ModelError(
                "The lattice needs one table. Average the draws, as in "
                "gd.JointTable(table.probabilities.mean(['chain', 'draw']))."
            )
        one = tables.values.reshape(tables.values.shape[-4:])
        return _lattice(table_informations(one), None, tables.blocks, units)
    found = read_covariance(cov, do, labels)
    if is_tensor(found.values) or found.values.ndim != 2:
        raise ModelError("The lattice needs one covariance of numbers: select or average draws.")
    chosen = select(found, blocks, given)
    factor, sizes = chosen.apply(), chosen.sizes
    names, whole = storable_labels(chosen.labels[chosen.conditions :]), la.gram(factor)
    covariances = xr.DataArray(
        [_maximum_entropy(whole, sizes, model) for model in MODELS],
        coords=[("model", list(MODELS)), ("variable", names), ("variable_aux", names)],
    )
    five = informations(residuals(factor, sizes), sizes[2])
    return _lattice(five, covariances, chosen.blocks, units)


def _lattice(
    found: Informations, covariances: xr.DataArray | None, blocks: list[list[Hashable]], units: str
) -> DependencyLattice:
    """Return the lattice of the five informations."""
    first, second, joint, markov, _, pairwise = found
    kept = {model: describe(model) for model in MODELS}
    nats = [0, 0, first, second, first, second, first + second - markov, joint]
    links = {}
    for edge, (lower, upper) in _EDGES.items():
        (added,) = constraints(upper) - constraints(lower)
        links[edge] = (lower, upper, "".join(_BLOCKS[block] for block in added))
    if pairwise is not None:
        kept |= {"M8": "X0X1, X0Y, X1Y", "M9": "X0X1Y"}
        nats.insert(-1, pairwise)
        links["m"] = ("M8", "M9", "X0X1Y")
    information = dict(zip(kept, np.maximum(nats, 0) / nats_per(units), strict=True))
    models = pd.DataFrame({"constraints": kept, "information": information}).rename_axis("model")
    models.attrs.update(describe_blocks(blocks).items())
    edges = pd.DataFrame.from_dict(links, "index", columns=["lower", "upper", "adds"])
    edges["value"] = edges["upper"].map(information) - edges["lower"].map(information)
    least = edges.groupby("adds")["value"].transform("min")
    tie = 1e-12 if pairwise is None else 1e-8  # M8 of a table is found by iteration
    edges["minimum"] = (edges["value"] <= least + tie) & edges["adds"].isin(["X0Y", "X1Y"])
    return DependencyLattice(covariances, models, edges.rename_axis("edge"), units)
