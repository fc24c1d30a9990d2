"""What PyMC does not tell an Op or a step method: who is calling it, and why.

This is the one place that reads the call stack. Should PyMC move what is looked for, the answers
fall back to the cautious ones: the normaliser is evaluated in full, and each unreliable value
gives a warning.
"""

import inspect
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from types import FrameType
from typing import Any

import pymc as pm
from pymc.step_methods.compound import BlockedStep, CompoundStep


class Purpose(Enum):
    """Why a log-density is being evaluated."""

    #: Someone wants this very value.
    DIRECT = auto()
    #: One of PyMC's step methods, after its warm-up.
    STEP = auto()
    #: A sampler that is known to be still on its way.
    WARM_UP = auto()
    #: One of many values at, or near, draws from the posterior.
    DRAWS = auto()
    #: An optimiser, of whose points only the last matters.
    OPTIMISER = auto()
    #: An algorithm that may or may not have finished its warm-up, such as nutpie.
    SEARCH = auto()


_PURPOSES = {
    "pymc.stats": Purpose.DRAWS,
    "pymc.tuning.starting": Purpose.WARM_UP,
    "pymc.sampling.mcmc": Purpose.SEARCH,
    "pymc.variational": Purpose.SEARCH,
}

#: The functions whose return marks the end of a run.
_ENDINGS = {
    Purpose.OPTIMISER: ("scipy.optimize", "minimize"),
    Purpose.SEARCH: ("nutpie.sample", "wait"),
}


@dataclass
class Caller:
    """The algorithm behind an evaluation.

    ``step`` is the running step method, and ``team`` all those of its chain. A caller is
    ``foreign`` if it is compiled code on a thread of its own, which swallows exceptions.
    """

    purpose: Purpose = Purpose.DIRECT
    step: Any = None
    team: list[Any] = field(default_factory=list)
    foreign: bool = False


def _frames() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    frame = frame and frame.f_back
    while frame is not None:
        yield frame
        frame = frame.f_back


def _frames_elsewhere() -> list[FrameType]:
    """Return the call that each other thread is in."""
    return [top for key, top in sys._current_frames().items() if key != threading.get_ident()]


def _module(frame: FrameType) -> str:
    return frame.f_globals.get("__name__") or ""


def _is_call(frame: FrameType, module: str, function: str) -> bool:
    return frame.f_code.co_name == function and _module(frame).startswith(module)


def _members(step: Any) -> list[Any]:
    if isinstance(step, CompoundStep):
        return [member for method in step.methods for member in _members(method)]
    return [step]


def find_caller() -> Caller:
    """Return the algorithm that is evaluating a log-density on this thread."""
    caller, module = Caller(), ""
    for frame in _frames():
        if frame.f_code.co_name == "step":
            owner = frame.f_locals.get("self")
            if isinstance(owner, CompoundStep):
                caller.team = _members(owner)
            elif isinstance(owner, BlockedStep) and caller.step is None:
                caller.step = owner
                caller.purpose = Purpose.WARM_UP if getattr(owner, "tune", False) else Purpose.STEP
        elif caller.step is not None and caller.team:
            return caller
    if caller.step is not None:
        return caller
    for frame in _frames():
        module = _module(frame)
        if _is_call(frame, *_ENDINGS[Purpose.OPTIMISER]):
            return Caller(Purpose.OPTIMISER)
        if module.startswith("scipy.optimize"):
            caller.purpose = Purpose.SEARCH
        if module == "pymc.smc.kernels" and "self" in frame.f_locals:
            arrived = getattr(frame.f_locals["self"], "beta", 1) == 1
            return Caller(Purpose.DRAWS if arrived else Purpose.WARM_UP)
        for prefix, purpose in _PURPOSES.items():
            if module.startswith(prefix) and caller.purpose is Purpose.DIRECT:
                caller.purpose = purpose
    return Caller(Purpose.SEARCH, foreign=True) if module.startswith("pm_gaussdep") else caller


class _Token:
    """An object that lives as long as the call among whose variables it is put."""


def on_return(purpose: Purpose, callback: Callable[[], None]) -> weakref.finalize | None:
    """Have ``callback`` called when the running optimiser or nutpie returns, if it can be found."""
    for frame in _frames() if purpose is Purpose.OPTIMISER else _frames_elsewhere():
        if _is_call(frame, *_ENDINGS[purpose]):
            token = _Token()
            frame.f_locals[f"token {id(token)}"] = token
            return weakref.finalize(token, callback)
    return None


def in_chain_process() -> bool:
    """Return whether this is a process that ``pm.sample`` started for one chain."""
    return any(_module(frame) == "pymc.sampling.parallel" for frame in _frames())


def sampling_request() -> tuple[Any, bool]:
    """Return the model being given step methods, and whether an outside sampler was asked for.

    ``competence`` gets a variable alone, and ``pm.sample(model=m)`` enters no model's context.
    """
    model, external = pm.Model.get_context(error_if_none=False), False
    for frame in _frames():
        if _module(frame) == "pymc.sampling.mcmc":
            model = frame.f_locals.get("model", model)
            if frame.f_code.co_name == "sample":
                external = frame.f_locals.get("nuts_sampler") not in (None, "pymc")
                break
    return model, external
