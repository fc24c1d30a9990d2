import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
import xarray as xr

import pm_gaussdep as gd
from tests.decomposition import reference as ref

ROLES = {"sources": ("a", "b"), "target": "y"}
COVS = ref.random_cov(3, 0, (3,))
ARRAY = xr.DataArray(COVS, {"who": list("pqr"), "v": list("yab"), "w": list("yab")})
EXPECTED = gd.pid(COVS, sources=(1, 2), target=0).to_numpy()
COORDS = {"who": list("pqr"), "other": list("rpq"), "v": list("yab"), "w": list("bya")}
SHUFFLED = ARRAY.sel(w=COORDS["w"])


def value(node):
    return node.eval(mode="FAST_COMPILE")


@pytest.mark.parametrize(
    ("make", "dims"), [(pm.Data, "who v w"), (pmd.Data, "who v w"), (pmd.Data, "w v who")]
)
def test_every_axis_is_matched_by_label(make, dims):
    with pm.Model(coords=COORDS):
        cov = make("cov", SHUFFLED.transpose(*dims.split()).to_numpy(), dims=dims.split())
        np.testing.assert_allclose(value(gd.PID("one", cov, **ROLES)), EXPECTED)
        np.testing.assert_allclose(value(gd.pid(cov, **ROLES)), EXPECTED)
        moved = gd.PID("two", cov, dims="other", **ROLES)
        np.testing.assert_allclose(value(moved), EXPECTED[[2, 0, 1]])


def test_labels_that_conflict_are_refused():
    with pm.Model(coords=COORDS):
        one = pm.Data("one", COVS[0], dims=("v", "w"))
        with pytest.raises(gd.ModelError, match="no dims of its own"):
            gd.PID("sum", one + one.T, labels=list("yab"), **ROLES)
        with pytest.raises(gd.ModelError, match="leave out labels="):
            gd.PID("relabelled", one, labels=list("aby"), **ROLES)


def test_a_data_array_follows_the_coordinates_of_the_model():
    with pm.Model(coords={"who": list("rpq"), "atom": ref.ATOMS[::-1], "day": [1, 2]}) as model:
        np.testing.assert_allclose(value(gd.PID("pid", ARRAY, **ROLES)), EXPECTED[[2, 0, 1], ::-1])
        days = ARRAY.expand_dims(day=[2, 1])
        both = gd.PID("both", days, dims=("who", "day"), **ROLES)
        np.testing.assert_allclose(value(both)[:, 1], EXPECTED[[2, 0, 1], ::-1])
        with pytest.raises(gd.ModelError, match="no entry for 'r'"):
            gd.PID("stray", ARRAY.assign_coords(who=list("pqs")), **ROLES)
    assert model.named_vars_to_dims["both"] == ("who", "day", "atom")


def test_integer_coordinates_are_labels():
    with pm.Model(coords={"v": [3, 1, 2], "w": [3, 1, 2]}):
        cov = pm.Data("cov", COVS[0], dims=("v", "w"))
        np.testing.assert_allclose(value(gd.PID("pid", cov, sources=(1, 2), target=3)), EXPECTED[0])
        renamed = gd.PID("renamed", cov, labels=list("yab"), **ROLES)
        np.testing.assert_allclose(value(renamed), EXPECTED[0])
        with pytest.raises(gd.ModelError, match="no variable 0"):
            gd.PID("position", cov, sources=(1, 2), target=0)
