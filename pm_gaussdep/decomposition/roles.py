"""Which variables play which role: the two sources, the target, and those that are given.

A *block* is the variables of one role. A *system* is one choice of columns for every block, and
`Systems` is a batch of them: one for a plain table, one for each pair of a scan, or one for each
time point of a recording.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import xarray as xr

from pm_gaussdep._shared.column import Column
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import as_labels, join_labels, repeated, suggest
from pm_gaussdep._shared.limits import Limit, check_choice, check_count
from pm_gaussdep._shared.table import Table
from pm_gaussdep._shared.types import GroupsLike, Ints, LabelsLike
from pm_gaussdep.decomposition.atoms import MEASURES

#: Two sources, each one label or several.
type Sources = Iterable[LabelsLike]
#: Blocks of variables, under the names that messages use.
type Blocks = Mapping[str, LabelsLike]

ROLES = ("source_0", "source_1", "target")
#: The blocks that may be empty.
_OPTIONAL = ("given", "covariates", "nothing")


@dataclass(frozen=True)
class Systems:
    """A batch of systems among the columns of one table.

    Attributes
    ----------
    blocks
        The user's labels for the first source, the second source, the target and the covariates.
    columns
        Of shape ``(system, column)``: where the table has each system's columns, in that order.
    groups, copula, curves, autocorrelation
        As in `pid_posterior`.
    scanned
        Whether these are the pairs of a scan, in which a column may be constant.
    dims, coords
        For a recording, the dimensions over which the batch runs, with their lengths and labels.
    """

    table: Table
    blocks: list[list[Hashable]]
    columns: Ints
    groups: GroupsLike = None
    copula: bool = True
    curves: bool = True
    autocorrelation: str = "correct"
    scanned: bool = False
    dims: dict[Hashable, int] = field(default_factory=dict)
    coords: dict[Hashable, xr.Variable] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice("autocorrelation", self.autocorrelation, ("correct", "ignore"))

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def sizes(self) -> list[int]:
        """The number of columns in each source and in the target."""
        return [len(block) for block in self.blocks[:3]]

    def refuse_dims(self, *taken: str) -> None:
        """Refuse dimensions or coordinates whose names the result needs."""
        if clash := [name for name in taken if name in self.dims or name in self.coords]:
            raise ModelError(
                f"The result has a dimension {join_labels(clash)} of its own. Rename that of the "
                f"data, as with data.rename({clash[0]}='{clash[0]}_'), or select from it."
            )


def read_measures(measure: str | Sequence[str]) -> list[str]:
    """Return one measure, or several, as a list."""
    measures = [check_choice("measure", str(one), MEASURES) for one in as_labels(measure)]
    if not measures or repeated(measures):
        raise ModelError(f"measure must name each measure once, not {measure!r}.")
    return measures


def read_scan_draws(draws: int) -> int:
    """Return enough draws for an interval, or 0 for none."""
    return check_count("draws", draws, 2 if check_count("draws", draws, 0) else 0)


def read_pair(name: str, blocks: Sources) -> list[LabelsLike]:
    """Return the two blocks of the argument ``name``."""
    ordered = isinstance(blocks, Iterable) and not isinstance(blocks, str | set | Mapping)
    pair = list(blocks) if ordered else []
    if len(pair) != 2:
        raise ModelError(
            f"{name} must be a pair, not {blocks!r}. Write {name}=('a', 'b'), or "
            f"{name}=(['a', 'b'], ['c']) when a {name[:-1]} has several variables."
        )
    return [listed(block) for block in pair]


def name_blocks(sources: Sources, target: LabelsLike) -> Blocks:
    """Return the three blocks of a decomposition under the names that messages use."""
    first, second = read_pair("sources", sources)
    return {"source 0": first, "source 1": second, "the target": listed(target)}


def listed(block: LabelsLike) -> LabelsLike:
    """Return a block in a form that can be read more than once."""
    return list(block) if isinstance(block, Iterator) else block


def describe_blocks(blocks: list[list[Hashable]], roles: Sequence[str] = ROLES) -> dict[str, str]:
    """Return the attributes by which a result records its sources and target."""
    return {role: ", ".join(map(str, block)) for role, block in zip(roles, blocks, strict=True)}


def block_labels(block: LabelsLike, known: Sequence[Hashable]) -> list[Hashable]:
    """Return the labels in a block; integers are positions unless some label is an integer."""
    if block is None:
        return []
    if isinstance(block, slice):
        return list(known[block])
    labels = as_labels(block, known)
    if nested := [label for label in labels if not isinstance(label, Hashable)]:
        raise ModelError(f"A block is one label or a flat list of them, and cannot hold {nested}.")
    if not any(type(label) is int for label in labels) or any(type(k) is int for k in known):
        return labels
    positions = range(-len(known), len(known))
    return [known[k] if type(k) is int and k in positions else k for k in labels]


def check_blocks(blocks: Mapping[str, Sequence[Hashable]]) -> None:
    """Refuse blocks that are empty, overlap or are huge."""
    for role, labels in blocks.items():
        if not labels and role not in _OPTIONAL:
            raise ModelError(f"There is no variable in {role}. Name at least one.")
        if twice := repeated(labels):
            raise ModelError(
                f"Duplicate labels in {role}: {join_labels(twice)}. Give names, each once, and not "
                "a vector of values."
            )
    everything = [label for labels in blocks.values() for label in labels]
    Limit.VARIABLES.check(len(everything), "Reduce each block first.")
    if shared := repeated(everything):
        roles = [role for role, labels in blocks.items() if shared[0] in labels]
        raise ModelError(
            f"The blocks overlap: {roles[0]} and {roles[1]} both hold {shared[0]!r}. A variable "
            "can be in one block only."
        )


def find_variables(
    blocks: Blocks, known: Sequence[Hashable], what: str, remedy: str = ""
) -> list[list[Hashable]]:
    """Return the checked labels of each block, among the variables of a distribution."""
    chosen = {role: block_labels(block, known) for role, block in blocks.items()}
    check_blocks(chosen)
    present = set(known)
    for role, labels in chosen.items():
        if absent := [label for label in labels if label not in present]:
            raise ModelError(
                f"{what} has no variable {join_labels(absent)}, named in {role}."
                f"{suggest(absent[0], known)} Its variables are {join_labels(known, 12)}.{remedy}"
            )
    return list(chosen.values())


def find_columns(table: Table, blocks: Blocks) -> list[list[Hashable]]:
    """Return the checked labels of each block, among the columns of a table."""
    chosen = {role: block_labels(block, table.labels) for role, block in blocks.items()}
    check_blocks(chosen)
    return list(chosen.values())


def other_columns(
    table: Table, taken: Iterable[Hashable], groups: GroupsLike, *, categories: bool = False
) -> list[Hashable]:
    """Return the columns that a scan takes by default: all that have no other role.

    With ``categories``, that includes text, unless it has one value or mostly names single rows.
    """
    taken = {*taken, *(column.label for column in table.vectors(groups, "groups"))}
    if not categories:
        return table.measured(taken)

    def varies(column: Column) -> bool:
        if column.kind == "categories":
            return 1 < column.cells.nunique() <= len(table) / 2
        return column.kind != "dates"

    labels = [label for label in table.labels[: table.matrix_width] if label not in taken]
    if table.block(slice(0, 1), table.positions(labels)) is None:
        labels = [label for label in labels if varies(table[label])]
    return table.with_names(labels) or table.measured(taken)  # which says why there is none
