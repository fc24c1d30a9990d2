"""The default prior on θ, and the model's dimension of terms."""

import pandas as pd
import pymc as pm

from pm_gaussdep._shared.model.tensors import coordinate
from pm_gaussdep._shared.types import Tensor


def term_dim(name: str, terms: pd.Index) -> str:
    """Return a dimension of the model that lists the terms in their order, adding it if need be."""
    dim, model = str(terms.name), pm.modelcontext(None)
    if coordinate(dim) not in (None, list(terms)):  # it has other terms, or another order
        dim = f"{model.name_for(name)}_term"
    model.add_coord(dim, list(terms))
    return dim


def default_prior(name: str, scale: pd.Series) -> Tensor:
    """Add the prior that ``Statistics.prior`` describes."""
    return pm.Cauchy(name, 0, 2 * scale.to_numpy(), dims=term_dim(name, scale.index))
