"""Example 6 of Kay and Ince (2018): what body measurements say about calcium in bone.

The data are 73 women from Aitchison, Kay and Lauder (2005), as published in JWKay/PID.
"""

import warnings

import pandas as pd

import pm_gaussdep as gd
from case_studies._common import Report, fetch

NAMES = {
    "A": "age",
    "H": "height",
    "W": "weight",
    "SA": "surface_area",
    "MF": "forearm_strength",
    "ML": "leg_strength",
    "DC": "os_calcis_diameter",
    "AC": "os_calcis_area",
    "DR": "radius_ulna_diameter",
    "CH": "calcium_heel",
    "CF": "calcium_forearm",
}
BODY = ["age", "weight", "height"]
CALCIUM = ["calcium_heel", "calcium_forearm"]
MEASURES = ["idep", "mmi", "broja"]
#: The second source of each analysis.
ANALYSES = {
    "diameters": ["os_calcis_diameter", "radius_ulna_diameter"],
    "strengths": ["surface_area", "forearm_strength", "leg_strength", "os_calcis_area"],
}
#: The paper's Idep and then MMI atoms, in our order: redundant, unique_0, unique_1, synergy.
PRINTED = {
    "diameters": [0.0232, 0.4077, 0.0800, 0.1408, 0.1032, 0.3277, 0.0, 0.2209],
    "strengths": [0.0601, 0.3708, 0.0186, 0.0, 0.0787, 0.3522, 0.0, 0.0186],
}


def analyse(report: Report, women: pd.DataFrame, name: str, draws: int) -> None:
    """Reproduce one analysis, and add intervals and the probabilities of the lattice."""
    roles = {"sources": (BODY, ANALYSES[name]), "target": CALCIUM}
    drawing = {**roles, "measure": MEASURES, "draws": draws, "random_seed": 1}
    report.say(f"Source 0: {', '.join(BODY)}. Source 1: {', '.join(ANALYSES[name])}.")

    cov = women.cov()
    table = gd.pid(cov, measure=MEASURES, **roles).to_dataframe("plug_in")
    table.insert(0, "paper", pd.Series(PRINTED[name], table.index[: len(PRINTED[name])]))
    table["corrected"] = gd.pid(cov, measure=MEASURES, sample_size=len(women), **roles).to_series()
    idata = gd.pid_posterior(women, **drawing)
    for column, level in (("lower_90", 0.05), ("upper_90", 0.95)):
        table[column] = idata.posterior["pid"].quantile(level, ["chain", "draw"]).to_series()
    table["p_zero"] = gd.zero_probability(women, **drawing).unstack()
    report.table(f"{name}_atoms", table, "Atoms in bits", digits=4)

    models = gd.lattice_test(women, **roles)
    shown = models.assign(**{p: models[p].map("{:.2g}".format) for p in ("p_value", "p_bartlett")})
    report.table(f"{name}_lattice", shown, "Models of the lattice")
    best, idep = models["probability"].idxmax(), table.loc["idep"]
    clear = ", ".join(idep.index[idep["lower_90"] > 0]) or "none"
    report.say(
        f"""The plug-in atoms are within {(table["plug_in"] - table["paper"]).abs().max():.5f} bit
        of the paper's. The bias correction takes their sum from {idep["plug_in"].sum():.2f} to
        {idep["corrected"].sum():.2f} bit. Idep atoms whose 90% interval excludes zero: {clear}.
        The most probable model is {best} (probability {models.loc[best, "probability"]:.2f})."""
    )
    report.figure(f"{name}_atoms", gd.plot_pid(idata, ci_prob=0.9))
    report.figure(f"{name}_lattice", gd.plot_lattice(gd.dependency_lattice(cov, **roles)))


def main(quick: bool = False) -> None:
    """Run both analyses, from the published file."""
    report = Report("bone_calcium")
    bones = pd.read_csv(fetch("bones.csv"))
    women = bones.loc[bones["G"] == "f", list(NAMES)].rename(columns=NAMES)
    report.say(f"The target is the calcium content of heel and forearm in {len(women)} women.")
    for name in ANALYSES:
        with warnings.catch_warnings(record=True, action="always", category=gd.DataWarning) as seen:
            analyse(report, women, name, 500 if quick else 20_000)
        for message in dict.fromkeys(str(warning.message) for warning in seen):
            report.say(f"The data are used as in the paper, despite this warning. {message}")


if __name__ == "__main__":
    main()
