"""The one look at the call stack: what ``pm.sample`` does not tell a step's ``competence``."""

import traceback

import pymc as pm


def sampling_request() -> tuple[pm.Model | None, bool]:
    """Return the model being given step methods, and whether an outside sampler was asked for.

    ``competence`` gets a variable alone, and ``pm.sample(model=m)`` enters no model's context.
    """
    model, external = pm.Model.get_context(error_if_none=False), False
    for frame, _ in traceback.walk_stack(None):
        if frame.f_globals.get("__name__") == "pymc.sampling.mcmc":
            model = frame.f_locals.get("model", model)
            if frame.f_code.co_name == "sample":
                external = frame.f_locals.get("nuts_sampler") not in (None, "pymc")
                break
    return model, external
