"""Labels are followed through the expressions that priors are built from."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytensor.xtensor as ptx
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pm_gaussdep as gd
from pm_gaussdep._shared.model.variables import Labelled

WANTED = ["a", "b", "c"]
COORDS = {"odd": ["c", "a", "b"], "even": WANTED, "day": ["mon", "tue", "wed"], "some": ["c", "a"]}


def z(dims="odd", name="z"):
    return pm.Normal(name, dims=dims)


def x(dims="odd", name="x"):
    return pmd.Normal(name, dims=dims)


FOLLOWED = {
    "bare": z,
    "non-centred": lambda: pm.Normal("m") + pm.HalfNormal("s") * z(),
    "deterministic": lambda: pm.Deterministic("d", pt.exp(z())),
    "centred": lambda: (v := z()) - v.mean(),
    "less a reference": lambda: (v := z()) - v[0],
    "softmax": lambda: pt.special.softmax(z(), axis=-1),
    "prior mean": lambda: pm.Normal("w", z(), 1),
    "multivariate prior": lambda: pm.Dirichlet("p", pt.exp(z())),
    "summed": lambda: z(("day", "odd")).sum(axis=0),
    "transposed": lambda: z(("odd", "day")).T,
    "one row": lambda: z(("day", "odd"))[1],
    "rows by group": lambda: z(("day", "odd"))[[0, 0, 2, 1]],
    "rows by data": lambda: z(("day", "odd"))[pm.Data("g", np.array([0, 0, 2, 1]))],
    "product": lambda: np.ones((4, 3)) @ z(("day", "odd")),
    "vector product": lambda: z("day", "v") @ z(("day", "odd")),
    "stacked": lambda: pt.stack([z(), z(name="y")]),
    "reshaped": lambda: z().reshape((1, 3)),
    "broadcast": lambda: pt.broadcast_to(z(), (2, 3)),
    "one set to zero": lambda: z()[0].set(0.0),
    "reference last": lambda: pt.concatenate([z("some"), [0.0]]),
    "reference by setting": lambda: pt.zeros(3)[:2].set(z("some")),
    "reference by slicing": lambda: pt.concatenate([[0.0], z()[1:]]),
    "dims": x,
    "dims product": lambda: x("day", "t") * x() * 2,
    "dims values": lambda: 2 * x().values,
    "dims row": lambda: x(("day", "odd")).isel(day=0),
    "dims joined": lambda: ptx.concat([x("some"), ptx.as_xtensor([0.0], ("some",))], "some"),
}


@pytest.mark.parametrize("name", FOLLOWED)
def test_labels_are_followed(name):
    with pm.Model(coords=COORDS):
        assert Labelled.read("w", FOLLOWED[name]()).order(-1, WANTED).tolist() == [1, 2, 0]


BY_POSITION = {
    "no labels": lambda: pm.Normal("z", shape=3),
    "other labels": lambda: 2 * z("day"),
    "put in order by hand": lambda: z()[[1, 2, 0]],
    "dims put in order by hand": lambda: x().isel(odd=[1, 2, 0]),
    "picked in order by hand": lambda: pt.stack([(v := z())[1], v[2], v[0]]),
    "reversed on purpose": lambda: z("even")[::-1],
    "shifted on purpose": lambda: pt.concatenate([z("even")[1:], [0.0]]),
    "tied": lambda: z()[[0, 0, 1]],
    "mixed in order": lambda: np.eye(3) @ z("even"),
    "declared": lambda: pm.Deterministic("w", np.eye(3) @ z(), dims="even"),
}


@pytest.mark.parametrize("name", BY_POSITION)
def test_positions_stand_where_no_label_overrules_them(name):
    with pm.Model(coords=COORDS):
        assert Labelled.read("w", BY_POSITION[name]()).order(-1, WANTED).tolist() == [0, 1, 2]


IN_DOUBT = {
    "two orders": lambda: z() + z("even", "y"),
    "mixed": lambda: np.eye(3) @ z(),
    "sorted": lambda: pt.sort(z()),
    "entry by entry": lambda: pt.stack([(v := z())[0], 2 * v[1], v[2]]),
    "shuffled wrongly": lambda: z()[[2, 0, 1]],
}


@pytest.mark.parametrize("name", IN_DOUBT)
def test_an_order_in_doubt_is_refused(name):
    with pm.Model(coords=COORDS), pytest.raises(gd.ModelError, match=r"pm\.Deterministic"):
        Labelled.read("w", IN_DOUBT[name]()).order(-1, WANTED)


@given(st.permutations(range(3)), st.permutations(range(3)), st.booleans())
def test_each_value_is_found_under_its_own_label(rows, columns, flip):
    table = np.arange(9.0).reshape(3, 3)
    coords = {"r": np.array(["x", "y", "z"])[rows], "c": np.array(WANTED)[columns]}
    with pm.Model(coords=coords):
        value = 2 * pm.Data("v", table[rows][:, columns], dims=("r", "c"))
        found = Labelled.read("w", value.T if flip else value)
    last = found.find_axis(WANTED)
    found = found.transpose([1 - last, last])
    values = found.tensor.eval(mode="FAST_COMPILE")
    assert (values[found.order(0, list("xyz"))][:, found.order(1, WANTED)] == 2 * table).all()
