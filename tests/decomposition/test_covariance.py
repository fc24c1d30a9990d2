import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pm_gaussdep as gd
from tests.decomposition import reference as ref
from tests.decomposition.test_informations import COV, NAMES, ROLES, Model


def test_every_form_of_covariance_agrees():
    expected = ref.idep(COV.to_numpy()[:3, :3], (1, 1, 1))
    array = xr.DataArray(COV.to_numpy(), {"v": NAMES, "v_aux": NAMES}, ("v", "v_aux"))
    forms = [COV, COV.iloc[::-1], COV.reset_index(drop=True), COV.astype("Float64"), Model()]
    forms += [array, array.isel(v_aux=[3, 1, 0, 2]), array.assign_coords(v_aux=range(4))]
    for form in forms:
        np.testing.assert_allclose(gd.pid(form, **ROLES), expected, atol=1e-12)
    np.testing.assert_allclose(gd.pid(COV.to_numpy().tolist(), labels=NAMES, **ROLES), expected)
    np.testing.assert_allclose(gd.pid(COV, sources=(0, 1), target=-2), expected)
    np.testing.assert_allclose(gd.pid(COV, units="nats", **ROLES), expected * np.log(2))
    numbered = pd.DataFrame(COV.to_numpy(), [2, 0, 1, 7], [2, 0, 1, 7])
    np.testing.assert_allclose(gd.pid(numbered, sources=(2, 0), target=1), expected)


def changed(row, column, value, mirror=True):
    cov = COV.copy()
    cov.loc[row, column] = value
    if mirror:
        cov.loc[column, row] = value
    return cov


@pytest.mark.parametrize(
    ("cov", "options", "message"),
    [
        (COV, {"sources": ("a", ["b", "y"])}, "overlap: source 1 and the target both hold 'y'"),
        (COV, {"given": "a"}, "overlap"),
        (COV, {"sources": (["a", "a"], "b")}, "Duplicate labels in source 0"),
        (COV, {"sources": ([], "b")}, "no variable in source 0"),
        (COV, {"sources": "ab"}, "must be a pair"),
        (COV, {"sources": ("a", "b", "z")}, "must be a pair"),
        (COV, {"target": "Y"}, "letter case"),
        (COV, {"target": 9}, "no variable 9"),
        (COV, {"measure": "ccs"}, "measure must be one of"),
        (COV, {"do": {"a": 0}}, "do needs a SEM"),
        (COV, {"sample_size": 3}, "sample_size"),
        (COV.to_numpy(), {}, "pass labels="),
        (COV.to_numpy(), {"labels": NAMES[:3]}, "3 labels for 4"),
        (COV.to_numpy(), {"labels": list("abyy")}, "Duplicate labels"),
        (COV.iloc[:3], {}, "square"),
        (COV.rename(index={"a": "A"}), {}, "no entry for 'a'.*letter case"),
        (changed("a", "y", 0.0, mirror=False), {}, r"not symmetric.*'a', 'y'"),
        (np.linalg.cholesky(COV), {"labels": NAMES}, "Cholesky factor"),
        (changed("a", "y", 9.0), {}, "not positive definite: no data.*'y'"),
        (changed("b", "b", 0.0), {}, "variance of 'b'"),
        (changed("a", "y", np.nan, mirror=False), {}, "holds nan"),
        (changed("y", "y", np.inf), {}, "holds inf"),
        (
            COV.to_numpy()[np.ix_([0, 1, 0], [0, 1, 0])],
            {"labels": NAMES[:3]},
            "'y' is collinear with 'a' ",
        ),
        (np.stack([COV, -COV]), {"labels": NAMES}, r"batch index \(1,\)"),
        (Model(), {"do": {"b": 1.0}}, "do fixes 'b'"),
        ("text", {}, "real numbers"),
    ],
)
def test_bad_input_is_named(cov, options, message):
    with pytest.raises(gd.GaussdepError, match=message):
        gd.pid(cov, **(ROLES | options))


def test_a_large_singular_matrix_names_its_variables():
    data = np.random.default_rng(0).normal(size=(200, 60))
    data[:, 50] = data[:, 3] - data[:, 30]
    with pytest.raises(gd.DataError, match="50 is collinear with 3, 30 "):
        gd.pid(np.cov(data.T), **ref.roles((20, 20, 20)))


def test_only_the_chosen_block_must_be_positive_definite():
    np.testing.assert_allclose(gd.pid(Model(), do={"z": 0.0}, **ROLES), gd.pid(COV, **ROLES))


def test_a_list_of_labelled_covariances_is_matched_by_label():
    batch = [COV, COV.iloc[::-1, ::-1], xr.DataArray(COV.iloc[[1, 0, 3, 2], [1, 0, 3, 2]])]
    for roles in (ROLES, {"sources": (0, 1), "target": 2}):
        np.testing.assert_allclose(gd.pid(batch, **roles), [gd.pid(COV, **ROLES)] * 3)
    with pytest.raises(gd.ModelError, match="no entry for 'z'"):
        gd.pid([COV, COV.iloc[:3, :3]], **ROLES)


@pytest.mark.parametrize("size", [4, 60, 300])
def test_impossible_correlations_are_told_from_collinear_ones(size):
    cov, roles = np.eye(size), {"sources": (0, 1), "target": range(2, size)}
    for value, message in [(1.0, f"{size - 1} is collinear with 1 "), (1.2, "no data.* with 1\\.")]:
        cov[1, -1] = cov[-1, 1] = value
        with pytest.raises(gd.DataError, match=message):
            gd.pid(cov, **roles)


def test_a_variable_called_nodes_does_not_make_a_table_a_model():
    names = {"z": "nodes"}
    assert gd.pid(COV.rename(index=names, columns=names), **ROLES).equals(gd.pid(COV, **ROLES))


def test_masked_and_complex_entries_are_refused_in_every_container():
    hidden = np.ma.masked_array(np.eye(2) + 1, [[0, 1], [1, 0]])
    wavy = np.array([[1, 0.9j], [-0.9j, 1]])
    for wrap in (lambda m: m, list, pd.DataFrame, xr.DataArray):
        with pytest.raises(gd.DataError, match="holds nan"):
            gd.mutual_information(wrap(hidden), 0, 1)
        with pytest.raises(gd.DataError, match="real numbers"):
            gd.mutual_information(wrap(wavy), 0, 1)


@pytest.mark.parametrize("channels", [6, 32])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("hold", [np.asarray, pd.DataFrame, np.ndarray.tolist, lambda c: [c, c]])
def test_the_rounding_of_float32_does_not_pass_for_rank(channels, dtype, hold):
    for seed in range(10):
        volts = np.random.default_rng(seed).normal(0, 1e-5, (2000, channels)).astype("float32")
        assert np.max(gd.total_correlation(hold(np.cov(volts.T, dtype=dtype)))) < 0.3
        referenced = volts - volts.mean(axis=1, keepdims=True)
        with pytest.raises(gd.DataError, match="collinear"):
            gd.total_correlation(hold(np.cov(referenced.T, dtype=dtype)))


def test_float64_resolves_a_correlation_that_float32_cannot():
    r = 1 - 1e-10
    assert gd.mutual_information([[1, r], [r, 1]], 0, 1) == pytest.approx(-np.log2(2e-10) / 2)
