"""Reading the arguments that say which variables, and which measures, are meant."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import as_labels, join_labels, repeated, suggest
from pm_gaussdep._shared.options import check_choice, check_limit
from pm_gaussdep.decomposition.core.atoms import MEASURES

MAX_VARIABLES = 10_000


def read_measures(measure: str | Sequence[str]) -> list[str]:
    """Return one measure, or several, as a list."""
    measures = [check_choice("measure", str(one), MEASURES) for one in as_labels(measure)]
    if not measures or repeated(measures):
        raise ModelError(f"measure must name each measure once, not {measure!r}.")
    return measures


def name_blocks(sources: Any, target: Any) -> dict[str, Any]:
    """Return the three blocks of a decomposition under the names that messages use."""
    ordered = isinstance(sources, Iterable) and not isinstance(sources, str | set | Mapping)
    pair = list(sources) if ordered else []
    if len(pair) != 2:
        raise ModelError(
            f"sources must be a pair, not {sources!r}. Write sources=('a', 'b'), or "
            "sources=(['a', 'b'], ['c']) when a source has several variables."
        )
    return {"source 0": pair[0], "source 1": pair[1], "the target": target}


def block_labels(block: Any, known: Sequence[Hashable]) -> list[Hashable]:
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


def locate(labels: Sequence[Hashable], known: Sequence[Hashable], role: str) -> list[int]:
    """Return the positions of labels among the variables of a covariance."""
    position = {label: index for index, label in enumerate(known)}
    if absent := [label for label in labels if label not in position]:
        unlabelled = list(known) == list(range(len(known))) and isinstance(absent[0], str)
        hint = " It has no labels: pass labels=, or use positions." if unlabelled else ""
        raise ModelError(
            f"The covariance has no variable {join_labels(absent)}, named in {role}."
            f"{suggest(absent[0], known) or hint} Its variables are {join_labels(known, 12)}."
        )
    return [position[label] for label in labels]
