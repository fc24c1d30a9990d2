"""Design scores as a Deterministic."""

import pymc as pm
import pytensor.tensor as pt

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import in_order, storable_labels
from pm_gaussdep._shared.model.tensors import coordinate
from pm_gaussdep._shared.types import LabelsLike, Tensor
from pm_gaussdep.design.measured import extrapolates
from pm_gaussdep.design.objective import Objective
from pm_gaussdep.network.candidates import Candidates, read_candidates
from pm_gaussdep.network.conditions import Design, read_design
from pm_gaussdep.network.identifiability import generic_case
from pm_gaussdep.network.sem import SEM, parameters_of


def DesignScore(
    name: str,
    sem: SEM,
    candidates: Candidates,
    given: Design | None = None,
    criterion: str = "D",
    *,
    parameters: LabelsLike = None,
    intercepts: str = "shared",
) -> Tensor:
    """Add a Deterministic that scores each experiment one might run next. Higher is better.

    Parameters
    ----------
    name : str
        The variable's dimension is ``<name>_design``.
    sem : SEM
    candidates : mapping, list or DataFrame
        From any name to a design, which is a list of ``(do, replicates)``; a bare ``do`` is one
        row. A table has a row for each candidate and a column for each node or input, with an
        empty cell where nothing is set, and may have the columns ``replicates``, ``group`` and,
        if all nodes are counted, ``depth``.
    given : design, optional
        The experiments already done, from `design_of`. Each candidate is added to them.
    criterion : {"D", "A", "E"}, default "D"
        The geometric mean, harmonic mean or minimum of the eigenvalues of the Fisher information.
        Each is a precision, so a ratio of scores is roughly a ratio of sample sizes. A and E depend
        on the units of the nodes.
    parameters : optional
        Score only these, with the others as nuisance: ``"weights"``, ``"sigma"``,
        ``"correlations"``, or a list of ``(parent, child)`` pairs and labels such as
        ``"sigma[Mek]"``. What no design could
        identify, as around a hidden cause with two children, is a nuisance unless it is named.
    intercepts : {"shared", "per_condition"}, default "shared"
        See `SEM.fisher_information`.

    Notes
    -----
    A singular design scores 0, with a warning that names the parameters it cannot identify. The
    score has no gradient, which a Deterministic does not need. It is NaN in a draw that has no
    equilibrium under that design.

    See Also
    --------
    score_designs : The same after sampling, with no refit.
    rank_designs : The probability that each candidate is best.

    Examples
    --------
    >>> import pymc as pm
    >>> import pm_gaussdep as gd
    >>> net = gd.Network([("a", "b")])
    >>> with pm.Model(coords=net.coords) as model:
    ...     sem = gd.SEM(net, 1.0, pm.Normal("w", dims="edge"), 1.0)
    ...     score = gd.DesignScore("score", sem, {"a off": [({"a": 0.0}, 10)]}, given=[({}, 10)])
    >>> model.coords["score_design"]
    ('a off',)
    """
    objective, model = Objective.of(sem, criterion, parameters, intercepts), pm.modelcontext(None)
    if parameters_of(sem).is_batch:
        raise ModelError("DesignScore takes one model; for a batch of draws use gd.score_designs.")
    graph = objective.graph
    designs, base = read_candidates(graph, candidates), read_design(graph, given or [])
    dim = f"{model.name_for(name)}_design"
    if listed := coordinate(dim):  # the model's own order stands
        designs = dict(in_order("candidates", {item[0]: item for item in designs.items()}, listed))
    else:
        model.add_coord(dim, storable_labels(list(designs)))
    every = [base, *designs.values()]
    if objective.batch is not None:
        objective.stable(every)
    generic, packed = generic_case(graph, every, objective.involved)
    objective.warn_singular(base, designs, objective._replace(draws=generic).scores(packed)[0] == 0)
    if (beyond := extrapolates(graph, given, designs.values())) is not None:
        pm.Data(f"{name}_extrapolates", beyond, dims=dim)
    scores = objective.scores(objective.pack(every))[0]
    return pm.Deterministic(name, pt.as_tensor_variable(scores), dims=dim)
