"""The exchange algorithm as a PyMC step method, and how ``pm.sample`` comes to choose it."""

import math
import traceback
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import PointType, StatsDict, StatsType
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pymc.vartypes import discrete_types

from pm_gaussdep._shared.errors import ModelError, ReliabilityWarning, warn
from pm_gaussdep._shared.labels import join_labels
from pm_gaussdep._shared.limits import Limit, check_count
from pm_gaussdep._shared.model.tensors import root_model
from pm_gaussdep._shared.types import RandomSeed, Tensor
from pm_gaussdep.mininfo.model.exchange import TIMES, Auxiliary, ExchangeChain
from pm_gaussdep.mininfo.model.ops import LIVING
from pm_gaussdep.mininfo.model.reliability import remember
from pm_gaussdep.mininfo.model.surrogate import Target, observed_tables, theta_inputs

_NO_THETA = (
    "gd.ExchangeStep samples variables on which the theta of an observed gd.MinInfo depends, and "
    "the model has none. Add gd.MinInfo(..., observed=data) to the model first."
)


@dataclass_state
class ExchangeState(StepMethodState):
    """All that one chain of an exchange step changes."""

    tune: bool
    chain: ExchangeChain | None
    warned: bool


class ExchangeStep(BlockedStep):
    """The exchange algorithm, for the variables on which the θ of a ``gd.MinInfo`` depends.

    ``pm.sample()`` chooses it without being asked, beside NUTS for the other variables. Each
    proposal is judged against a table rearranged at the proposed θ, so the normaliser cancels.
    Warm-up tunes the proposals, and the length of the inner run that draws that table; both are
    then frozen. Too short an inner run gives a wrong posterior that looks converged, so its
    autocorrelation time is measured throughout, and a ``ReliabilityWarning`` says if it is.

    The sampler statistics are ``exchange_acceptance``; ``exchange_step_size``, of the proposals;
    ``inner_sweeps``, the length of the inner run; ``inner_autocorrelation_time``, in sweeps; and
    ``inner_acceptance``, the share of swaps accepted. The last three are for the table whose run
    is shortest for its needs.

    Parameters
    ----------
    vars : list, optional
        The default is every variable on which a θ depends, continuous or discrete.
    sweeps : int, optional
        A fixed length for the inner run. One sweep offers each cell of the table a swap.
    moves : int
        Distant proposals for each draw. More give less autocorrelation, at the same cost each.
    model, rng, initial_point, compile_kwargs, blocked
        As for PyMC's own step methods.

    Notes
    -----
    In a healthy run, the sampler statistics are as follows.

    - ``inner_sweeps`` is at least twice ``inner_autocorrelation_time``. Below 1.25 times, you get
      the warning. From a chain in another process it comes through PyMC's log, which ``quiet=True``
      hides.
    - ``inner_autocorrelation_time`` is 1 to 10, or far more with rare levels or very strong
      dependence.
    - ``inner_acceptance`` is well above 0. Near 0, the table is frozen.
    - ``exchange_acceptance`` is 0.3 to 0.8.
    - ``exchange_step_size``, in posterior standard deviations, is above 0.05. If not,
      reparametrise.

    Options may also be given as ``pm.sample(exchange={"sweeps": 50})``. If this step has every
    variable there is no NUTS step, and PyMC refuses ``target_accept``.

    If the posterior has several modes, chains start in different ones and jump between them. The
    step reports no divergences, so read R-hat and the effective sample size.

    A tuned inner run stops growing at 2,000 sweeps. See also the [limits](limits.md) on size.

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
        "warning": (SamplerWarning, None),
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
            raise ModelError(
                f"gd.ExchangeStep was given {join_labels(var.name for var in self.vars)}, on which "
                "the theta of no observed gd.MinInfo depends. Leave that to another step."
            )
        point = model.initial_point() if initial_point is None else initial_point
        size = sum(np.size(point[var.name]) for var in self.vars)
        Limit.EXCHANGE_PARAMETERS.check(size, "Use gd.PseudoMinInfo, or fewer parameters.")
        self._target = Target(model, self.vars, point, compile_kwargs or {})
        self._levels = {
            var.name: _count_levels(model.values_to_rvs[var])
            for var in self.vars
            if var.dtype in discrete_types
        }
        for table in self._target.tables() if self._sweeps else ():
            auxiliary = Auxiliary(table, np.random.default_rng(0), self._sweeps)
            if auxiliary.too_short:
                _warn_too_short(auxiliary)
        self.blocked = blocked
        self.setup_chain(get_random_generator(rng), self.default_tune_steps, 0)

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        """Forget any earlier chain."""
        super().setup_chain(rng, tune, draws)
        self.tune, self._warm_up = tune > 0, tune
        self.chain: ExchangeChain | None = None
        self.warned = False

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        """Return the next point of the chain, and its statistics."""
        if self.chain is None:
            self.chain = ExchangeChain(self._target, self.rng, self._sweeps, self._warm_up)
        chain = self.chain
        point, accepted = chain.advance(self._target, point, self._levels, self._moves, self.tune)
        worst = min(chain.auxiliaries, key=lambda auxiliary: auxiliary.sweeps / auxiliary.time)
        stats: StatsDict = {
            "exchange_acceptance": accepted,
            "exchange_step_size": chain.proposals.step_size.value,
            "inner_sweeps": worst.sweeps,
            "inner_autocorrelation_time": worst.time,
            "inner_acceptance": worst.swap_rate,
            "warning": None,
        }
        if worst.too_short and not (self.tune or self.warned):
            self.warned = True
            # PyMC logs this in the user's process, where a worker's own warning may not be seen.
            stats["warning"] = SamplerWarning(
                WarningType.BAD_PARAMS, _warn_too_short(worst), "warn"
            )
        return point, [stats]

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


def _warn_too_short(auxiliary: Auxiliary) -> str:
    """Warn of an inner run that is too short, and return the message."""
    message = (
        f"The inner run of gd.ExchangeStep is too short: {auxiliary.sweeps} sweeps, where the "
        f"autocorrelation time is {auxiliary.time:.1f}. The posterior may be wrong even if it "
        f"looks converged. Use gd.ExchangeStep(sweeps={math.ceil(1.5 * TIMES * auxiliary.time)}"
        "), or a prior that keeps θ from values at which nearly every swap is refused."
    )
    warn(message, ReliabilityWarning)
    return message


def _count_levels(rv: Tensor) -> int | None:
    """Return the number of values of a binary or categorical variable; others are counts."""
    if isinstance(rv.owner.op, pm.Categorical):
        return int(rv.owner.op.dist_params(rv.owner)[0].shape[-1].eval(mode="FAST_COMPILE"))
    return 2 if isinstance(rv.owner.op, pm.Bernoulli) else None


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
