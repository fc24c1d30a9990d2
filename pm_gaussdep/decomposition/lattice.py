"""The dependency lattice of Kay and Ince (2018): its models, its edges, and tests of them.

Each model keeps some of the three links among the two sources and the target, and otherwise has
the most entropy. The Gaussian models are decomposable, so their determinants, parameters and
marginal likelihoods are sums over cliques less sums over separators (Dawid and Lauritzen, 1993).
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from string import ascii_lowercase

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtrc, multigammaln, softmax

from pm_gaussdep._shared.arrays import is_tensor
from pm_gaussdep._shared.column import real_array
from pm_gaussdep._shared.display import Displayed, Parts
from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import as_dict, storable_labels
from pm_gaussdep._shared.limits import check_choice, check_count
from pm_gaussdep._shared.results import nats_per
from pm_gaussdep._shared.types import Floats, GroupsLike, Ints, LabelsLike, RandomSeed, TableLike
from pm_gaussdep.decomposition import atoms, calibration, joint_table, roles
from pm_gaussdep.decomposition import factors as la
from pm_gaussdep.decomposition.atoms import ATOMS, Informations, Sizes
from pm_gaussdep.decomposition.calibration import POOLS, TIES, Jackknife, Noise, leave_one_out
from pm_gaussdep.decomposition.cells import Fit
from pm_gaussdep.decomposition.covariance import CovarianceLike, Do, read_covariance, select
from pm_gaussdep.decomposition.estimators import Estimator, read_estimators, refuse_cells
from pm_gaussdep.decomposition.joint_table import JointLike
from pm_gaussdep.decomposition.recording import read_systems
from pm_gaussdep.decomposition.roles import ROLES, Sources, Systems
from pm_gaussdep.decomposition.sample import Sample, read_sample

type ModelPrior = Mapping[str, float] | Sequence[float] | None

#: Blocks are numbered 0 (first source), 1 (second source) and 2 (target).
type Clique = tuple[int, ...]

#: The cliques of each model, and the blocks at which they meet.
MODELS: dict[str, tuple[list[Clique], list[Clique]]] = {
    "M1": ([(0,), (1,), (2,)], []),
    "M2": ([(0, 1), (2,)], []),
    "M3": ([(0, 2), (1,)], []),
    "M4": ([(1, 2), (0,)], []),
    "M5": ([(0, 1), (0, 2)], [(0,)]),
    "M6": ([(0, 1), (1, 2)], [(1,)]),
    "M7": ([(0, 2), (1, 2)], [(2,)]),
    "M8": ([(0, 1, 2)], []),
}
BLOCKS = ("X0", "X1", "Y")

#: The atoms that M1 to M6 make zero under every measure.
_ZEROS = np.array(
    [[1, 1, 1, 1], [1, 1, 1, 1], [1, 0, 1, 1], [1, 1, 0, 1], [0, 0, 1, 1], [0, 1, 0, 1]]
)


def constraints(model: str) -> set[Clique]:
    """Return the pairs of blocks whose joint distribution a model keeps."""
    return {pair for clique in MODELS[model][0] for pair in combinations(clique, 2)}


def describe(model: str) -> str:
    """Return a model's cliques as the paper writes them."""
    return ", ".join("".join(BLOCKS[b] for b in clique) for clique in MODELS[model][0])


def over_cliques(term: Callable[[Ints], float | Floats], sizes: Sizes) -> Floats:
    """Return for each model the sum of ``term(positions)`` over cliques, less over separators."""

    def total(parts: list[Clique]) -> float | Floats:
        return sum(term(atoms.block_positions(sizes, part)) for part in parts)

    return np.array([total(cliques) - total(separators) for cliques, separators in MODELS.values()])


def _maximum_entropy(cov: Floats, sizes: Sizes, model: str) -> Floats:
    """Keep the constrained blocks, and fill the rest with what passes through the third."""
    fitted, blocks, kept = cov.copy(), atoms.block_slices(sizes), constraints(model)
    for one, other in {(0, 1), (0, 2), (1, 2)} - kept:
        a, b, via = blocks[one], blocks[other], blocks[3 - one - other]
        fitted[a, b] = 0
        if len(kept) == 2:
            root = la.cholesky(cov[via, via])
            fitted[a, b] = la.solve_lower(root, cov[via, a]).T @ la.solve_lower(root, cov[via, b])
        fitted[b, a] = fitted[a, b].T
    return fitted


@dataclass(frozen=True, repr=False)
class DependencyLattice(Displayed):
    """The models and edges behind an Idep decomposition; made by `dependency_lattice`.

    Attributes
    ----------
    covariances : DataArray or None
        The maximum-entropy covariances, with dimensions (model, variable, variable_aux). A table
        of probabilities has none.
    models : DataFrame
        Rows M1 to M8: the ``constraints`` kept, and the ``information`` I(X0, X1; Y). A table
        of probabilities adds M9, the table itself, above the edge m.
    edges : DataFrame
        Rows a to l: the ``lower`` and ``upper`` model, the constraint that the edge ``adds``, the
        ``value`` by which the information rises, and whether it is a ``minimum``. The least edge
        that adds X0Y is unique_0, and the least that adds X1Y is unique_1; ties are all marked.
    units : str
        The unit of information.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> cov = [[1, -0.2, 0.7], [-0.2, 1, -0.7], [0.7, -0.7, 1]]
    >>> gd.dependency_lattice(cov, sources=(0, 1), target=2).models.loc["M7", "constraints"]
    'X0Y, X1Y'
    """

    covariances: xr.DataArray | None
    models: pd.DataFrame
    edges: pd.DataFrame
    units: str
    _number_format = None

    def to_dataframe(self) -> pd.DataFrame:
        """Return the table of edges."""
        return self.edges.copy()

    def _parts(self) -> Parts:
        names = self.models.attrs
        key = [
            f"{x}: {names[role]}" for x, role in zip(BLOCKS, ROLES, strict=True) if role in names
        ]
        heading = "\n".join([f"Dependency lattice, in {self.units}", *key, ""])
        return [heading, self.models.round(4), "", self.edges.round(4)]


def dependency_lattice(
    cov: CovarianceLike | JointLike,
    *,
    sources: Sources,
    target: LabelsLike,
    given: LabelsLike = None,
    do: Do | None = None,
    labels: Sequence[Hashable] | None = None,
    units: str = "bits",
) -> DependencyLattice:
    """Return the maximum-entropy models of a distribution, and the edges between them.

    Parameters
    ----------
    cov : covariance
        One matrix of numbers or one table of probabilities, in any form that `pid` takes.
    sources, target, given, do, labels, units
        As in `pid`.

    Returns
    -------
    DependencyLattice
        Covariances, informations and edge values.

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> cov = [[1, -0.2, 0.7], [-0.2, 1, -0.7], [0.7, -0.7, 1]]
    >>> gd.dependency_lattice(cov, sources=(0, 1), target=2).edges.query("minimum").round(4)
         lower upper adds   value  minimum
    edge
    h       M3    M7  X1Y  0.2877     True
    i       M4    M7  X0Y  0.2877     True
    """
    blocks = roles.name_blocks(sources, target)
    if joint_table.is_joint(cov):
        tables = joint_table.read_tables(cov, blocks, given, do=do, labels=labels)
        if tables.values[..., 0, 0, 0, 0].size != 1:
            raise ModelError(
                "The lattice needs one table. Average the draws, as in "
                "gd.JointTable(table.probabilities.mean(['chain', 'draw']))."
            )
        one = tables.values.reshape(tables.values.shape[-4:])
        return _lattice(joint_table.table_informations(one), None, tables.blocks, units)
    found = read_covariance(cov, do, labels)
    if is_tensor(found.values) or found.values.ndim != 2:
        raise ModelError("The lattice needs one covariance of numbers: select or average draws.")
    chosen = select(found, blocks, given)
    factor, sizes = chosen.apply(), chosen.sizes
    names, whole = storable_labels(chosen.labels[chosen.conditions :]), la.gram(factor)
    covariances = xr.DataArray(
        [_maximum_entropy(whole, sizes, model) for model in MODELS],
        coords=[("model", list(MODELS)), ("variable", names), ("variable_aux", names)],
    )
    five = atoms.informations(atoms.residuals(factor, sizes), sizes[2])
    return _lattice(five, covariances, chosen.blocks, units)


def _lattice(
    found: Informations, covariances: xr.DataArray | None, blocks: list[list[Hashable]], units: str
) -> DependencyLattice:
    """Return the lattice of the five informations."""
    first, second, joint, markov, _, pairwise = found
    kept = {model: describe(model) for model in MODELS}
    nats = [0, 0, first, second, first, second, first + second - markov, joint]
    links: dict[str, tuple[str, str, str]] = {}
    for upper, lower in product(MODELS, MODELS):  # in this order, edges get the paper's letters
        added = constraints(upper) ^ constraints(lower)
        if len(added) == 1 and lower < upper:
            name = "".join(BLOCKS[block] for block in added.pop())
            links[ascii_lowercase[len(links)]] = (lower, upper, name)
    if pairwise is not None:
        kept |= {"M8": "X0X1, X0Y, X1Y", "M9": "X0X1Y"}
        nats.insert(-1, pairwise)
        links["m"] = ("M8", "M9", "X0X1Y")
    information = dict(zip(kept, np.maximum(nats, 0) / nats_per(units), strict=True))
    models = pd.DataFrame({"constraints": kept, "information": information}).rename_axis("model")
    models.attrs.update(roles.describe_blocks(blocks).items())
    edges = pd.DataFrame.from_dict(links, "index", columns=["lower", "upper", "adds"])
    edges["value"] = edges["upper"].map(information) - edges["lower"].map(information)
    least = edges.groupby("adds")["value"].transform("min")
    tie = 1e-12 if pairwise is None else 1e-8  # M8 of a table is found by iteration
    edges["minimum"] = (edges["value"] <= least + tie) & edges["adds"].isin(["X0Y", "X1Y"])
    return DependencyLattice(covariances, models, edges.rename_axis("edge"), units)


def _read(systems: Systems) -> tuple[Estimator, Sample, Jackknife, float]:
    """Return the estimator, the sample, each model's half log-determinant, and their freedom."""
    sample = read_sample(systems)
    [one], plan = read_estimators(systems, sample)
    refuse_cells(one, sample, plan, "The lattice needs numbers; gd.pid_posterior does not.")

    def volumes(factor: Floats) -> Floats:
        return over_cliques(lambda at: atoms.log_volume_of_rows(factor[..., at, :]), one.sizes[1:])

    pools = sample.units.pooled(POOLS)
    shared = replace(one, inflation=np.array([np.inf]), ranked=0)  # one covariance, as it is
    found = Jackknife.of(shared.apply(volumes, pools, leave_one_out(pools)))
    dof = (Fit.of(one.sums()).dof.item() - one.sizes[0]) / sample.inflation
    return one, sample, found, max(dof, sum(systems.sizes))


def _probabilities(
    volumes: Jackknife, sizes: Sizes, dof: float, prior: ModelPrior, models: Sequence[str]
) -> pd.Series:
    """Return posterior probabilities, under a hyper-inverse-Wishart prior worth a few rows."""
    rows = np.sqrt(sum(sizes))  # so that a correlation costs about what it does in the BIC

    def penalty(positions: Ints) -> float:
        size = len(positions)
        gain = multigammaln((dof + size - 1) / 2, size) - multigammaln((rows + size - 1) / 2, size)
        return gain - size**2 / 2 * np.log(dof / rows)

    evidence = over_cliques(penalty, sizes) - (dof - rows) * volumes.estimate.ravel()
    weights = _read_model_prior(prior)[list(models)]
    if not weights.any():
        raise ModelError(f"model_prior gives no weight to any of {', '.join(models)}.")
    with np.errstate(divide="ignore"):
        logs = evidence[np.isin(list(MODELS), models)] + np.log(weights)
    return pd.Series(softmax(logs), weights.index)


def _read_model_prior(prior: ModelPrior) -> pd.Series:
    if isinstance(prior := as_dict(prior), Mapping):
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
    copula: bool = True,
    curves: bool = True,
    autocorrelation: str = "correct",
    groups: GroupsLike = None,
) -> pd.DataFrame:
    """Test each model of the dependency lattice, and give its posterior probability.

    Parameters
    ----------
    data, sources, target, covariates, copula, curves, autocorrelation, groups
        As in `pid_posterior`. The sources and the target must be measurements.
    within : str
        The larger model of each test. The default is the saturated model; any other gives the
        nested tests, with a row for each model that it contains.
    model_prior : dict or sequence, optional
        Prior weights of M1 to M8, equal by default. A model that a dict leaves out gets none.

    Returns
    -------
    DataFrame
        One row a model. ``deviance`` and ``df`` are as in Appendix E of Kay and Ince, from the
        effective rows. ``p_bartlett`` scales the deviance to have its exact mean. ``p_value`` is
        the same for independent rows; for series and groups it takes that mean from their units.
        ``probability`` is among the rows shown, and ``constraints`` names the links kept.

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
    systems = read_systems(data, roles.name_blocks(sources, target), covariates, groups=groups)
    systems = replace(systems, copula=copula, curves=curves, autocorrelation=autocorrelation)
    _, sample, volumes, dof = _read(systems)
    sizes = systems.sizes
    models = [model for model in MODELS if constraints(model) <= constraints(within)]
    unit = pd.DataFrame(np.eye(len(MODELS)), list(MODELS))
    contrasts = (unit.loc[models] - unit.loc[within]).to_numpy()
    excess = volumes.combined(contrasts)
    ratio = excess.estimate.ravel().clip(min=0)
    df = -contrasts @ over_cliques(lambda at: len(at) * (len(at) + 1) // 2, sizes)
    mean = contrasts @ over_cliques(lambda at: atoms.volume_bias(len(at), dof), sizes)
    free, tested = np.maximum(df, 1), df > 0
    p_value = bartlett = np.where(tested, chdtrc(free, df * ratio / np.where(tested, mean, 1)), 1)
    if sample.units.kind != "rows":
        of_units = excess.p_values(df[:, None], sample.units, sample.inflation)
        p_value = np.where(tested, of_units.ravel(), 1)
    columns = {
        "deviance": 2 * (dof + 1) * ratio,
        "df": df.astype(int),
        "p_value": p_value,
        "p_bartlett": bartlett,
        "probability": _probabilities(volumes, sizes, dof, model_prior, models),
        "constraints": [describe(model) for model in models],
    }
    return pd.DataFrame(columns, pd.Index(models, name="model"))


def zero_probability(
    data: TableLike,
    *,
    sources: Sources,
    target: LabelsLike,
    measure: str | Sequence[str] = "idep",
    model_prior: ModelPrior = None,
    draws: int = 4000,
    covariates: LabelsLike = None,
    copula: bool = True,
    curves: bool = True,
    autocorrelation: str = "correct",
    groups: GroupsLike = None,
    random_seed: RandomSeed = None,
) -> pd.Series | pd.DataFrame:
    """Return the posterior probability that each atom is exactly zero, averaged over the lattice.

    M1 to M6 make some atoms zero by their structure, as M7 does Idep's synergy. Within M7 and M8
    an atom is also zero over whole regions of covariances, whose probability comes from draws.

    Parameters
    ----------
    data, sources, target, measure, draws, covariates, copula, curves, autocorrelation, groups
        As in `pid_posterior`. The sources and the target must be measurements.
    model_prior : dict or sequence, optional
        As in `lattice_test`.
    random_seed : int or Generator, optional
        The same seed gives the same result.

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
    measures, draws = roles.read_measures(measure), check_count("draws", draws)
    systems = read_systems(data, roles.name_blocks(sources, target), covariates, groups=groups)
    systems = replace(systems, copula=copula, curves=curves, autocorrelation=autocorrelation)
    one, sample, volumes, dof = _read(systems)
    weights = _probabilities(volumes, systems.sizes, dof, model_prior, list(MODELS)).to_numpy()
    spread = calibration.with_doubts([one], sample.units.pooled(POOLS), measures)
    noise = Noise.draw(spread.influence.shape[-1], draws, random_seed)
    found = calibration.centred_draws(spread, noise)[:, 0]
    (lead, synergy), nested = TIES @ found, found[5] + spread.doubt[5, 0, 0] <= 0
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
