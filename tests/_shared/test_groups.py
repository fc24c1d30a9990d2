"""Groups and trials."""

import pandas as pd
import pytest

import pm_gaussdep as gd
from pm_gaussdep._shared.containers import read_table
from pm_gaussdep._shared.groups import read_groups, read_trials

FRAME = pd.DataFrame({"s": list("bbbbaaaa"), "trial": [1, 1, 2, 2] * 2, "turn": [5, 6] * 4})
TABLE = read_table(FRAME)


def test_groups_are_a_label_a_vector_or_several_labels():
    for groups in ("s", ["s"], list(FRAME["s"]), FRAME["s"]):
        codes, labels = read_groups(TABLE, groups)
        assert [labels[code] for code in codes] == list(FRAME["s"])
    codes, labels = read_groups(TABLE, ["s", "trial"])
    assert [labels[code] for code in codes] == list(zip(FRAME["s"], FRAME["trial"], strict=True))
    with pytest.raises(gd.DataError, match="Mismatched lengths"):
        read_groups(TABLE, [0, 1])


def test_trials_may_take_turns_but_not_reuse_their_labels():
    assert read_trials(TABLE, "turn").rows.tolist() == [0, 2, 4, 6, 1, 3, 5, 7]
    assert read_trials(TABLE, ["s", "trial"]).track.tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    with pytest.raises(gd.DataError, match="group 1 are not together"):
        read_trials(TABLE, "trial")
