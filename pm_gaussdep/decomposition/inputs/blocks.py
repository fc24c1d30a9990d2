"""Reading the arguments that say which variables and measures are meant, and how many draws."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from itertools import combinations

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import as_labels, join_labels, repeated
from pm_gaussdep._shared.options import check_choice, check_count, check_limit
from pm_gaussdep._shared.types import LabelsLike
from pm_gaussdep.decomposition.core.atoms import MEASURES

#: Two sources, each one label or several.
type Sources = Iterable[LabelsLike]
#: Blocks of variables, under the names that messages use.
type Blocks = Mapping[str, LabelsLike]

ROLES = ("source_0", "source_1", "target")
MAX_VARIABLES = 10_000
MAX_DRAWS = 1_000_000


def read_measures(measure: str | Sequence[str]) -> list[str]:
    """Return one measure, or several, as a list."""
    measures = [check_choice("measure", str(one), MEASURES) for one in as_labels(measure)]
    if not measures or repeated(measures):
        raise ModelError(f"measure must name each measure once, not {measure!r}.")
    return measures


def read_draws(draws: int, minimum: int = 1) -> int:
    """Return a checked number of draws."""
    draws = check_count("draws", draws, minimum)
    check_limit("draws", draws, MAX_DRAWS, "A few thousand are enough for an interval.")
    return draws


def read_scan_draws(draws: int) -> int:
    """Return enough draws for an interval, or 0 for none."""
    return read_draws(draws, 2 if read_draws(draws, 0) else 0)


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


def describe_blocks(blocks: Iterable[Iterable[Hashable]]) -> dict[str, str]:
    """Return the attributes by which a result records its sources and target."""
    return {role: ", ".join(map(str, block)) for role, block in zip(ROLES, blocks, strict=True)}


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


def check_blocks(blocks: Mapping[str, Sequence[Hashable]], optional: str = "") -> None:
    """Refuse blocks that are empty (but for the one named ``optional``), overlap or are huge."""
    for role, labels in blocks.items():
        if not labels and role != optional:
            raise ModelError(f"There is no variable in {role}. Name at least one.")
        if twice := repeated(labels):
            raise ModelError(f"Duplicate labels in {role}: {join_labels(twice)}. Name each once.")
    everything = [label for labels in blocks.values() for label in labels]
    check_limit("variables", len(everything), MAX_VARIABLES, "Reduce each block first.")
    if shared := repeated(everything):
        for (role, labels), (other, theirs) in combinations(blocks.items(), 2):
            if both := [label for label in shared if label in labels and label in theirs]:
                raise ModelError(
                    f"The blocks overlap: {role} and {other} both hold {join_labels(both)}. "
                    "A variable can be in one block only."
                )
