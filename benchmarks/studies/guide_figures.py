"""The picture at the top of each network guide, drawn by the code that stands above it.

Run as ``python -m benchmarks.studies.guide_figures``.
"""

import re

import matplotlib.pyplot as plt

from benchmarks._common import ROOT, arguments

GUIDES = ("network", "design", "structure", "responses")


def main() -> None:
    """Run each guide down to its picture, and save the figure that this leaves open."""
    for guide in GUIDES:
        page, picture = ROOT / f"docs/{guide}.md", f"figures/guide_{guide}.png"
        text = page.read_text(encoding="utf-8")
        blocks = re.findall(r"```python\n(.*?)```", text[: text.index(picture)], re.DOTALL)
        exec(compile("\n".join(blocks), page, "exec"), {})
        if not arguments().quick:
            plt.savefig(ROOT / "docs" / picture, dpi=120, bbox_inches="tight")
        plt.close("all")


if __name__ == "__main__":
    main()
