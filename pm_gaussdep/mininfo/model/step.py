"""The exchange algorithm as a PyMC step method, and which sampler a model may have.

``pm.sample`` is led to choose the exchange step. Any other algorithm rests on the tabulated Ψ, and
is refused where that cannot be trusted. PyMC has no hook that every sampler passes, so the guard is
a PyTensor rewriter that changes nothing. When a graph can move the θ of a tabulated Ψ, it makes a
short pilot run of the exchange step, to see where the true posterior lies.
"""

import traceback
import weakref
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import PointType, StatsType
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.compile import SharedVariable, get_mode, optdb
from pytensor.graph import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.limits import check_count
from pm_gaussdep._shared.model.tensors import constant_value, root_model
from pm_gaussdep._shared.types import RandomSeed, Tensor
from pm_gaussdep.mininfo.model.exchange import ExchangeChain
from pm_gaussdep.mininfo.model.ops import DERIVATIVES, LIVING, NormaliserOp
from pm_gaussdep.mininfo.model.surrogate import Target, inputs_of, observed_tables, theta_inputs
from pm_gaussdep.mininfo.normaliser import check_tabulable

_NO_THETA = (
    "gd.ExchangeStep samples variables on which the theta of an observed gd.MinInfo depends, and "
    "has none. Add gd.MinInfo(..., observed=data) first, and leave other variables to other steps."
)


@dataclass_state
class ExchangeState(StepMethodState):
    """All that one chain of an exchange step changes."""

    tune: bool
    chain: ExchangeChain | None


class ExchangeStep(BlockedStep):
    """The exchange algorithm, for the variables on which the θ of a ``gd.MinInfo`` depends.

    ``pm.sample()`` chooses it without being asked, beside NUTS for the other variables. Each
    proposal is judged against a table rearranged at the proposed θ, so the normaliser cancels.
    Warm-up tunes the proposals, and the length of the inner run that draws that table. Too short
    an inner run gives a wrong posterior that looks converged, so its autocorrelation time is
    measured throughout, and the run is lengthened whenever it needs to be. Missing cells are drawn
    once for each draw of θ.

    The sampler statistics are ``exchange_acceptance``; ``exchange_step_size``, of the proposals;
    ``inner_sweeps``, the length of the inner run; ``inner_autocorrelation_time``, in sweeps; and
    ``inner_acceptance``, the share of swaps accepted. The last three are for the table whose run
    is shortest for its needs.

    Parameters
    ----------
    vars : list, optional
        The default is every variable on which a θ depends, continuous or discrete.
    sweeps : int, optional
        The least length of the inner run. One sweep offers each cell of the table a swap.
    moves : int
        Distant proposals for each draw. More give less autocorrelation, at the same cost each.
    model, rng, initial_point, compile_kwargs, blocked
        As for PyMC's own step methods.

    Notes
    -----
    In a healthy run, the sampler statistics are as follows.

    - ``inner_sweeps`` is at least twice ``inner_autocorrelation_time``, or nearly.
    - ``inner_autocorrelation_time`` is 1 to 10, or far more with rare levels or very strong
      dependence.
    - ``inner_acceptance`` is well above 0. Near 0, the table is frozen.
    - ``exchange_acceptance`` is 0.3 to 0.8.
    - ``exchange_step_size``, in posterior standard deviations, is above 0.05. If not,
      reparametrise.

    Options may also be given as ``pm.sample(exchange={"sweeps": 50})``. If this step has every
    variable there is no NUTS step, and PyMC refuses ``target_accept``.

    If the posterior has several modes, chains jump between them. The step
    reports no divergences, so read R-hat and the effective sample size.

    An inner run of over 10,000 sweeps is refused. See also the [limits](limits.md) on size.

    Examples
    --------
    >>> import pymc as pm
    >>> import pm_gaussdep as gd
    >>> data = {"x": [0.2, 0.5, 0.9, 0.4], "y": [3, 0, 1, 2]}
    >>> statistics = gd.Statistics(data, [("x", "y")])
    >>> with pm.Model(coords=statistics.coords):
    ...     theta = pm.Normal("theta", 0, pm.HalfNormal("scale"), dims="term")
    ...     table = gd.MinInfo("table", theta, statistics, observed=data)
    ...     step = gd.ExchangeStep(
    ...         initial_point={"theta": [0.0]}, compile_kwargs={"mode": "FAST_COMPILE"}
    ...     )
    >>> step.vars  # scale is left to NUTS
    [theta]
    """

    name = "exchange"
    default_blocked = True
    default_tune_steps = 500
    stats_dtypes_shapes: ClassVar[dict[str, tuple[type, list[int] | None]]] = {
        "exchange_acceptance": (np.float64, []),
        "exchange_step_size": (np.float64, []),
        "inner_sweeps": (np.int64, []),
        "inner_autocorrelation_time": (np.float64, []),
        "inner_acceptance": (np.float64, []),
    }
    _state_class = ExchangeState

    def __new__(cls, vars: Sequence[Tensor] | Tensor | None = None, **kwargs: Any) -> Any:
        """Name the variables, since PyMC would split all of the model's into unblocked steps."""
        if vars is None:
            vars = theta_inputs(pm.modelcontext(kwargs.get("model")))
        if isinstance(vars, Sequence) and not vars:
            raise ModelError(_NO_THETA)
        return super().__new__(cls, vars, **kwargs)

    def __init__(
        self,
        vars: Sequence[Tensor] | Tensor | None = None,
        *,
        sweeps: int | None = None,
        moves: int = 4,
        model: pm.Model | None = None,
        rng: RandomSeed = None,
        initial_point: PointType | None = None,
        compile_kwargs: Mapping[str, object] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        self._sweeps = None if sweeps is None else check_count("sweeps", sweeps)
        self._moves = check_count("moves", moves)
        parents = theta_inputs(model)
        self.vars = parents if vars is None else get_value_vars_from_user_vars(vars, model)
        if set(parents).isdisjoint(self.vars):
            raise ModelError(_NO_THETA)
        point = model.initial_point() if initial_point is None else initial_point
        self._target = Target(model, self.vars, point, compile_kwargs or {})
        self.blocked = blocked
        self.setup_chain(get_random_generator(rng), self.default_tune_steps, 0)

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        """Forget any earlier chain."""
        super().setup_chain(rng, tune, draws)
        self.tune, self._warm_up = tune > 0, tune
        self.chain: ExchangeChain | None = None

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        """Return the next point of the chain, and its statistics."""
        if self.chain is None:
            self.chain = ExchangeChain(self._target, self.rng, self._sweeps, self._warm_up)
        chain = self.chain
        point, accepted = chain.advance(self._target, point, self._moves, self.tune)
        worst = min(chain.auxiliaries, key=lambda auxiliary: auxiliary.sweeps / auxiliary.time)
        inner = worst.sweeps, worst.time, worst.chain.swap_rate
        values = accepted, chain.proposals.step_size.value, *inner
        return point, [dict(zip(self.stats_dtypes_shapes, values, strict=True))]

    @staticmethod
    def competence(var: Tensor, has_grad: bool) -> Competence:
        """Claim the variables in a θ, unless the user has asked for an outside sampler."""
        context = root_model()
        unrelated = context and var in context.rvs_to_values and not observed_tables(context)
        if unrelated or not LIVING:
            return Competence.INCOMPATIBLE
        model, external = _sampling_request()
        remember(model)
        if model is None or external or model.rvs_to_values.get(var) not in theta_inputs(model):
            return Competence.INCOMPATIBLE
        return Competence.IDEAL


def _sampling_request() -> tuple[pm.Model | None, bool]:
    """Return the model being given step methods, and whether an outside sampler was asked for.

    ``competence`` gets a variable alone, ``pm.sample(model=m)`` enters no model's context, and
    ``nuts_sampler=`` is refused once another step claims a variable. So this reads the call stack,
    which nothing else may do. It is spared if the process holds no ``gd.MinInfo``, or if the
    variable is in an open model that has none.
    """
    model, external = pm.Model.get_context(error_if_none=False), False
    for frame, _ in traceback.walk_stack(None):
        if frame.f_globals.get("__name__") == "pymc.sampling.mcmc":
            model = frame.f_locals.get("model", model)
            if frame.f_code.co_name == "sample":
                external = frame.f_locals.get("nuts_sampler") not in (None, "pymc")
                break
    return model, external


#: PyMC often compiles outside a model's context, so models are recognised by their variables.
_MODELS: weakref.WeakSet[pm.Model] = weakref.WeakSet()
_REMEDY = "Use plain pm.sample(), or step=gd.ExchangeStep(), which needs no tabulation."
_UNRELIABLE = (
    "The tabulated normaliser of gd.MinInfo is not reliable at the θ where it would be used. This "
    f"happens with many terms, separated data, or a prior far from the data. {_REMEDY}"
)
_UNCHECKED = (
    "The tabulated normaliser of gd.MinInfo could not be checked against the prior. That takes an "
    f"observed gd.MinInfo, and a call made inside `with model:`. {_REMEDY}"
)
_REWRITE = "gaussdep_judge_normaliser"
#: The warm-up and the draws of a pilot run, and the share of them that may be untrusted.
_WARM_UP, _DRAWS, _OUTSIDE = 40, 150, 0.1


def remember(model: pm.Model | None) -> None:
    """Note a model in which a ``gd.MinInfo`` may later be compiled."""
    _MODELS.update([model.root] if model else [])


class _Judge(GraphRewriter):
    """Judges each Ψ whose θ is a constant, or one that the function can move."""

    def add_requirements(self, fgraph: FunctionGraph) -> None:
        """Judge before any rewriting, during which errors would be swallowed."""
        free = [var for var in fgraph.inputs if not isinstance(var, SharedVariable)]
        # PyMC's Gibbs steps take every variable as an input, and move only the discrete ones.
        moving = {var for var in free if getattr(var, "dtype", "").startswith("int")} or set(free)
        moving |= {var for var in fgraph.inputs if isinstance(var.type, RandomType)}
        moved: list[NormaliserOp] = []
        for node in fgraph.apply_nodes:
            op = getattr(node.op, "core_op", node.op)  # for one θ, or for a batch
            if not (isinstance(op, NormaliserOp) and op.method in DERIVATIVES):
                continue
            if (fixed := constant_value(node.inputs[0])) is not None:
                thetas = fixed.reshape(-1, fixed.shape[-1])
                if not all(map(op.normaliser.tabulation.trusts, thetas)):
                    raise ModelError(_UNRELIABLE)
            elif not moving.isdisjoint(ancestors(node.inputs)):
                check_tabulable(op.normaliser.table, _REMEDY)
                moved += [] if op.normaliser.tabulation.exact else [op]
        if moved:
            _judge(moved)

    def apply(self, fgraph: FunctionGraph) -> None:
        """Change nothing."""


optdb.register(_REWRITE, _Judge(), "fast_run", "fast_compile", position=0)


def _judge(ops: list[NormaliserOp]) -> None:
    """Find the model that some normalisers belong to, and refuse it unless they can be trusted."""
    sources, context = set(ancestors([op.origin for op in ops])), pm.Model.get_context(False)
    models = [model for model in _MODELS if sources.intersection(model.value_vars)]
    models += [context.root] if context else [m for m in _MODELS if sources & set(m.free_RVs)]
    if not (models or any(op.in_model for op in ops)):
        return  # a function compiled by hand has no prior to judge
    observed = [rv.owner.op.normaliser for model in models[:1] for rv in observed_tables(model)]
    if any(op.normaliser not in observed for op in ops):
        raise ModelError(_UNCHECKED)
    if _share_untrusted(models[0], [op.normaliser for op in ops]) > _OUTSIDE:
        raise ModelError(_UNRELIABLE)


def _share_untrusted(model: pm.Model, normalisers: Sequence[object]) -> float:
    """Sample the variables that are connected to θ; return the worst table's untrusted share."""
    reach = [set(inputs_of(model, [term])) for term in model.logp(sum=False)]
    found = set(theta_inputs(model))
    while more := set().union(*(own for own in reach if own & found)) - found:
        found |= more
    variables, point = [v for v in model.value_vars if v in found], model.initial_point(0)
    mode = {"mode": get_mode("FAST_COMPILE").excluding(_REWRITE)}
    target, outside = Target(model, variables, point, mode), []
    chain = ExchangeChain(target, np.random.default_rng(0), None, _WARM_UP)
    for draw in range(_WARM_UP + _DRAWS):
        point = chain.advance(target, point, 2, draw < _WARM_UP)[0]
        pairs = zip(target.normalisers, chain.each(target.read(point).theta), strict=True)
        outside.append([k in normalisers and not k.tabulation.trusts(t) for k, (_, t) in pairs])
    return float(np.mean(outside[_WARM_UP:], axis=0).max())
