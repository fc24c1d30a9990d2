"""The names of the latest release still exist. `test_programs` checks how they are called."""

from pathlib import Path

import pm_gaussdep as gd


def test_no_released_name_is_lost():
    released = (Path(__file__).parent / "public_names.txt").read_text(encoding="utf-8").split()
    assert set(released) - set(gd.__all__) == set()
