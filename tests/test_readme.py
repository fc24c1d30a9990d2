"""The README's headline figures are those of the benchmark pages' tables."""

import re
from math import floor, log10
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parent.parent
NUMBER = re.compile(r"\d[\d,]*(?:\.\d+)?")
#: A ratio of times varies between runs, so "about 90 times" stands for 69 to 117.
ABOUT = 1.3


def numbers(text):
    return [float(found.replace(",", "")) for found in NUMBER.findall(text)]


def table_in(text):
    lines = re.findall(r"^\|(.*)\|$", text, re.MULTILINE)
    header, _, *rows = ([cell.strip() for cell in line.split("|")] for line in lines)
    return pd.DataFrame(rows, columns=header)


def results(name):
    pages = "".join(path.read_text("utf-8") for path in ROOT.glob("docs/benchmarks/*.md"))
    return table_in(pages.split(f"<!-- results: {name} -->")[1].split("<!-- end results")[0])


def cell(name, column, **where):
    table = results(name)
    [text] = table.loc[(table[list(where)] == pd.Series(where)).all(axis=1), column]
    return numbers(text)


def about(ratios):
    """Return how to print each ratio of times, and the least and greatest number that will do."""
    shown = [round(ratio, -floor(log10(ratio / 2))) for ratio in ratios]
    return [(f"{x:,g}", r / ABOUT, r * ABOUT) for x, r in zip(shown, ratios, strict=True)]


def rounded(values, digits=0):
    return [(f"{x:.{digits}f}", round(x, digits), round(x, digits)) for x in values]


def coverage():
    entries = results("pid_coverage").iloc[:, 1:].to_numpy().ravel()
    mean, lowest = zip(*(numbers(entry) for entry in entries if entry), strict=True)
    return rounded([min(mean), max(mean), min(lowest)])


def scan():
    task = "pid_scan, 4,950 pairs, with intervals and p-values"
    return about(cell("recordings_speed", "times faster", task=task, baseline="frites"))


#: How each row of the README's table begins, and the figures of its result, in order.
FIGURES = {
    "Network log-density": lambda: about(
        cell("network gradient", "Times faster", Rows="7466", Data="constant")
    ),
    "Maximum likelihood": lambda: about(
        cell("peers-fit", "Times faster", Nodes="10", Rows="10,000")
    ),
    "Learning simulated graphs": lambda: rounded(cell("structure-totals", "Default", Fits="All")),
    "Learning the Sachs": lambda: rounded(
        cell("structure-sachs", "Joined pairs in the paper", Fit="Default")
    ),
    "PID of 4,950": scan,
    "Coverage": coverage,
}


@pytest.fixture(scope="module")
def headlines():
    section = (ROOT / "README.md").read_text("utf-8").split("## Headline figures")[1]
    return table_in(section.split("\n## ")[0])


def test_every_headline_is_checked(headlines):
    assert [what for what in headlines["What"] if not what.startswith(tuple(FIGURES))] == []
    assert len(headlines) == len(FIGURES)


@pytest.mark.parametrize("row", FIGURES)
def test_headline_agrees_with_its_benchmark(row, headlines):
    [result] = headlines.loc[headlines["What"].str.startswith(row), "Result"]
    printed, measured = numbers(result), FIGURES[row]()
    agree = len(printed) == len(measured) and all(
        low <= number <= high for number, (_, low, high) in zip(printed, measured, strict=True)
    )
    right = "; ".join(text for text, *_ in measured)
    assert agree, f'The README row "{row}..." says "{result}". Its figures should be: {right}'
