"""Which model of the lattice the data support, and so which atoms are exactly zero."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc, multigammaln, softmax

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.options import check_choice
from pm_gaussdep._shared.tables.columns import real_array
from pm_gaussdep._shared.types import GroupsLike, Ints, LabelsLike, RandomSeed, TableLike
from pm_gaussdep.decomposition.core import linalg as la
from pm_gaussdep.decomposition.core.atoms import ATOMS, volume_bias
from pm_gaussdep.decomposition.core.calibration import TIES, centred_posterior
from pm_gaussdep.decomposition.inputs.blocks import Sources, read_draws, read_measures
from pm_gaussdep.decomposition.inputs.reliability import degrees_of, warn_if_heavy
from pm_gaussdep.decomposition.inputs.routes import Roles, choose_route, read_roles
from pm_gaussdep.decomposition.inputs.sample import Sample, read_sample
from pm_gaussdep.decomposition.lattice import MODELS, constraints, describe, over_cliques

type ModelPrior = Mapping[str, float] | Sequence[float] | None

#: The atoms that M1 to M6 make zero under every measure.
_ZEROS = np.array(
    [[1, 1, 1, 1], [1, 1, 1, 1], [1, 0, 1, 1], [1, 1, 0, 1], [0, 0, 1, 1], [0, 1, 0, 1]]
)


def _read(roles: Roles, copula: bool, groups: GroupsLike) -> Sample:
    choose_route(
        roles, "The lattice's tests need Gaussian columns. For categories, use gd.pid_posterior."
    )
    return read_sample(roles, copula, groups)


def _log_determinants(sample: Sample) -> pd.Series:
    def term(positions: Ints) -> float:
        return 2 * la.log_volume(la.cholesky(la.gram(sample.factor[positions])))

    return over_cliques(term, sample.sizes)


def _probabilities(
    sample: Sample, dof: float, prior: ModelPrior, models: Sequence[str]
) -> pd.Series:
    """Return posterior probabilities, under a hyper-inverse-Wishart prior worth a few rows."""
    rows = np.sqrt(sum(sample.sizes))  # so that a correlation costs about what it does in the BIC

    def penalty(positions: Ints) -> float:
        size = len(positions)
        gain = multigammaln((dof + size - 1) / 2, size) - multigammaln((rows + size - 1) / 2, size)
        return gain - size**2 / 2 * np.log(dof / rows)

    evidence = over_cliques(penalty, sample.sizes) - (dof - rows) / 2 * _log_determinants(sample)
    weights = _read_model_prior(prior)[list(models)]
    if not weights.any():
        raise ModelError(f"model_prior gives no weight to any of {', '.join(models)}.")
    with np.errstate(divide="ignore"):
        return pd.Series(softmax(evidence[list(models)] + np.log(weights)), weights.index)


def _read_model_prior(prior: ModelPrior) -> pd.Series:
    if isinstance(prior, Mapping | pd.Series):
        named = {check_choice("A model in model_prior", k, MODELS): v for k, v in prior.items()}
        prior = [named.get(model, 0) for model in MODELS]
    weights = np.ones(len(MODELS)) if prior is None else real_array("model_prior", prior)
    if weights.shape != (len(MODELS),) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise ModelError("model_prior must give each of M1 to M8 a weight that is not negative.")
    return pd.Series(weights, pd.Index(list(MODELS), name="model"))


def lattice_test(
    data: TableLike,
    *,
    sources: Sources,
    target: LabelsLike,
    within: str = "M8",
    model_prior: ModelPrior = None,
    covariates: LabelsLike = None,
    copula: bool = False,
    autocorrelation: str = "warn",
    groups: GroupsLike = None,
) -> pd.DataFrame:
    """Test each model of the dependency lattice, and give its posterior probability.

    Parameters
    ----------
    data, sources, target, covariates, copula, autocorrelation, groups
        As in `pid_posterior`.
    within : str
        The larger model of each test. The default is the saturated model; any other gives the
        nested tests, with a row for each model that it contains.
    model_prior : dict or sequence, optional
        Prior weights of M1 to M8, equal by default. A model that a dict leaves out gets none.

    Returns
    -------
    DataFrame
        One row a model: ``deviance``, ``df`` and ``p_value`` as in Appendix E of Kay and Ince;
        ``p_bartlett``, from the deviance scaled to have its exact mean, which is the one to trust
        with few rows or large blocks; ``probability``, among the rows shown; and ``constraints``.

    Notes
    -----
    ``probability`` charges a model for every correlation in a block. It can therefore favour a
    small model that the test rejects, most of all when a weak dependence is spread over large
    blocks.

    Examples
    --------
    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> a, u, v = np.random.default_rng(0).normal(size=(3, 200))
    >>> data = {"a": a, "b": a + u, "y": a + v}
    >>> gd.lattice_test(data, sources=("a", "b"), target="y")["probability"].idxmax()
    'M5'
    >>> gd.lattice_test(data, sources=("a", "b"), target="y", within="M5")["df"].to_dict()
    {'M1': 2, 'M2': 1, 'M3': 1, 'M5': 0}
    """
    check_choice("within", within, MODELS)
    sample = _read(read_roles(data, sources, target, covariates, groups), copula, groups)
    warn_if_heavy(sample.columns, copula)
    dof = degrees_of(sample, autocorrelation).spread
    models = [model for model in MODELS if constraints(model) <= constraints(within)]

    def over_within(values: pd.Series) -> pd.Series:
        return values[models] - values[within]

    ratio = over_within(_log_determinants(sample)).clip(lower=0)
    df = -over_within(over_cliques(lambda at: len(at) * (len(at) + 1) // 2, sample.sizes))
    mean = over_within(over_cliques(lambda at: 2 * volume_bias(len(at), dof), sample.sizes))
    tested = df > 0
    return pd.DataFrame(
        {
            "deviance": (dof + 1) * ratio,
            "df": df,
            "p_value": chdtrc(df, (dof + 1) * ratio).where(tested, 1.0),
            "p_bartlett": chdtrc(df, df * ratio / mean.where(tested, 1.0)).where(tested, 1.0),
            "probability": _probabilities(sample, dof, model_prior, models),
            "constraints": [describe(model) for model in models],
        }
    )


def zero_probability(
    data: TableLike,
    *,
    sources: Sources,
    target: LabelsLike,
    measure: str | Sequence[str] = "idep",
    model_prior: ModelPrior = None,
    draws: int = 4000,
    covariates: LabelsLike = None,
    copula: bool = False,
    autocorrelation: str = "warn",
    groups: GroupsLike = None,
    random_seed: RandomSeed = None,
) -> pd.Series | pd.DataFrame:
    """Return the posterior probability that each atom is exactly zero, averaged over the lattice.

    M1 to M6 make some atoms zero by their structure, as M7 does Idep's synergy. Within M7 and M8
    an atom is also zero over whole regions of covariances, whose probability comes from draws.

    Parameters
    ----------
    data, sources, target, measure, draws, covariates, copula, autocorrelation, groups, random_seed
        As in `pid_posterior`.
    model_prior : dict or sequence, optional
        As in `lattice_test`.

    Returns
    -------
    Series or DataFrame
        One row for each atom; a list of measures gives one column for each.

    Notes
    -----
    Do not count the zeros among the draws of `pid_posterior` in place of this. Calibration moves
    draws onto zero so that intervals cover, and their share is not the probability of a zero.

    Examples
    --------
    >>> import numpy as np
    >>> import pm_gaussdep as gd
    >>> a, u, v = np.random.default_rng(0).normal(size=(3, 200))
    >>> data = {"a": a, "b": a + u, "y": a + v}
    >>> found = gd.zero_probability(data, sources=("a", "b"), target="y", random_seed=0)
    >>> (found > 0.8).to_dict()
    {'redundant': False, 'unique_0': False, 'unique_1': True, 'synergy': True}
    """
    measures, draws = read_measures(measure), read_draws(draws)
    sample = _read(read_roles(data, sources, target, covariates, groups), copula, groups)
    warn_if_heavy(sample.columns, copula)
    degrees, rng = degrees_of(sample, autocorrelation), np.random.default_rng(random_seed)
    weights = _probabilities(sample, degrees.spread, model_prior, list(MODELS)).to_numpy()
    found, bias, _ = centred_posterior(
        sample.factor, sample.sizes, degrees, draws, rng, broja="broja" in measures
    )
    lead, synergy = TIES @ found
    nested = (found[-1] - np.mean(bias) - np.abs(lead) <= 1e-12) | (sample.sizes[2] == 1)
    columns = {}
    for name in measures:
        regions = np.zeros((2, len(ATOMS)))  # within M7, then within M8
        if name == "idep":
            regions[:, 3] = 1, np.mean(synergy <= 0)
        else:
            as_mmi = nested | (name == "mmi")
            regions[:, 1:3] = np.mean(as_mmi & (lead <= 0)), np.mean(as_mmi & (lead > 0))
        columns[name] = np.minimum(weights @ np.vstack([_ZEROS, regions]), 1)
    table = pd.DataFrame(columns, pd.Index(ATOMS, name="atom")).rename_axis(columns="measure")
    return table[measure] if isinstance(measure, str) else table
