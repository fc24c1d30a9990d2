"""Fetching published files, and writing a study's tables and figures."""

import os
import textwrap
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
import pooch

#: File name: repository, commit, folder and SHA-256 of the file as its authors publish it.
PUBLISHED = {
    "sachs.2005.continuous.txt": (
        "cmu-phil/example-causal-datasets",
        "a23adc349a23fc34d258193b45c60522ca6355b4",
        "real/sachs/data/",
        "a488589b0f021b2a261ff2c696a908c6823051b0d98693e0fa0e78bb12097063",
    ),
    "bones.csv": (
        "JWKay/PID",
        "9ea8c1bfc65e2bc7a9c07c7975b9eff63c8eebd9",
        "",
        "4a75752d013d11a5615240f9b97fef2cc7d7fcf81d7d30e228ea8de43904a356",
    ),
    "N2_cumevents_matrix.mat": (
        "GordusLab/Margolis_foraging",
        "6eca42f34275b17dc37f15418ec039c79132c720",
        "",
        "794cd5673f9d40ec9bdd5bebfb25e47b9f014604421b11e6c6a226078bb1c889",
    ),
    "SFI-heartRate_breathVol_bloodOx.txt": (
        "jlizier/jidt",
        "d773508cf9cd76f00c05ed41fd273cc868f79ca3",
        "demos/data/",
        "1a8cc9b64defec0a58a90400b323017fbe6715b07e2de9f983bbae75435e3fb6",
    ),
    "Mechsol_format.csv": (
        "kyanostat/min-info",
        "f3a0ff19a31c5503b31bfe915b0cbad0909c8fc9",
        "R/",
        "8293620be89aeceed3953fa8fbc55e1b2bd902a284983fcfea3b00df701da0a9",
    ),
    **{
        f"cellbox/{name}": (
            "sanderlab/CellBox",
            "6bed6b941dad7c668f2f0d0daeb99ada2189b85d",
            "data/",
            sha256,
        )
        for name, sha256 in {
            "expr.csv": "1989245afbfe4697ea4634a15fa8ba4ca61b3d89ba723e4fcc232aa20331f32f",
            "node_Index.csv": "50226e121a63462864c61e6aaed9cf401295f0f21e458515f7c389203c6b606a",
            "pert.csv": "e617bbde190d585f58e737484b66bcfceae13cbcf9d31fe967078bab0ef5ea57",
        }.items()
    },
}
_MUSE_RUNS = {
    "15.30.01": "f0b0732555601a258f0764f4c3f4d6d8826977893b4fd2a742199f34e2d3ca99",
    "15.32.50": "77d013eadb1af31e2f8aa07733e4027cf338119ca7bd5af054b10f2b92cf959e",
    "15.35.26": "ea9c15c8a96e501fbd5a042a97b651c36e73813e09c7d305a26f8e3a5aab5939",
    "15.40.17": "6fb52e15b0bbbd268147f3950688a1d10cca7532c06997762905617ca8fb0f75",
    "15.42.33": "b8b2de836288ea2ee0fcff88261cf153fc69389c9780059041471d4f4921d15a",
    "15.45.08": "e80e5280bff9aef8ea05abff9e394c57623fcaad7685ed6b690766f139dacf11",
}
PUBLISHED |= {
    f"muse_n170/data_2017-09-13-{time}.csv": (
        "alexandrebarachant/muse-lsl",
        "53c07a324ee43902beb373db8062fad532d520bb",
        "data/visual/N170/subject1/session1/",
        sha256,
    )
    for time, sha256 in _MUSE_RUNS.items()
}


def data_folder() -> Path:
    """Return the folder named by ``GAUSSDEP_DATA``, or else the user's cache."""
    return Path(os.environ.get("GAUSSDEP_DATA") or pooch.os_cache("pm_gaussdep"))


def fetch(filename: str) -> Path:
    """Return a published file, downloading it unless one with its checksum is already there."""
    repository, commit, folder, sha256 = PUBLISHED[filename]
    name = Path(filename).name
    address = f"https://raw.githubusercontent.com/{repository}/{commit}/{folder}{name}"
    place = (data_folder() / filename).parent
    try:
        return Path(pooch.retrieve(address, f"sha256:{sha256}", name, place))
    except OSError as error:
        raise SystemExit(
            f"Could not download {address} ({error}).\n"
            f"Save it as {data_folder() / filename}, or set GAUSSDEP_DATA to a folder that has it."
        ) from None


class Report:
    """Prints a study's findings and saves them under ``GAUSSDEP_OUTPUT`` (default ``output``)."""

    def __init__(self, study: str) -> None:
        self.folder = Path(os.environ.get("GAUSSDEP_OUTPUT", "output")) / study
        self.folder.mkdir(parents=True, exist_ok=True)
        self._log = self.folder / "report.txt"
        self._log.write_text("", encoding="utf-8")

    def say(self, text: str) -> None:
        """Print a paragraph."""
        self._write(textwrap.fill(" ".join(text.split()), 100))

    def table(self, name: str, table: pd.DataFrame, title: str, digits: int = 3) -> None:
        """Print a table under its title and save it as ``<name>.csv``."""
        table.to_csv(self.folder / f"{name}.csv")
        self._write(f"{title}\n{table.round(digits).to_string()}")

    def figure(self, name: str, drawn: Any) -> None:
        """Save a Figure, or the figure of an Axes, as ``<name>.png`` and close it."""
        path = self.folder / f"{name}.png"
        drawn.figure.savefig(path, dpi=120)
        plt.close(drawn.figure)
        self._write(f"Saved {path}")

    def _write(self, text: str) -> None:
        print(f"\n{text}", flush=True)
        with self._log.open("a", encoding="utf-8") as log:
            log.write(f"{text}\n\n")
