"""Warning, when a function is compiled, if its model's posterior lies where Ψ is not trusted."""

import weakref

import pymc as pm
from pytensor.compile import SharedVariable, optdb
from pytensor.graph import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pm_gaussdep._shared.errors import ReliabilityWarning, warn
from pm_gaussdep._shared.model.values import constant_value
from pm_gaussdep.mininfo.model.pilot import REWRITE, stays_trusted
from pm_gaussdep.mininfo.model.potential import Psi

#: PyMC often compiles outside a model's context, so models are recognised by their variables.
_MODELS: weakref.WeakSet[pm.Model] = weakref.WeakSet()
_UNRELIABLE = (
    "The tabulated normaliser of gd.MinInfo is not reliable at the θ where it is being used, so "
    "the result may be wrong. This happens with many terms or rows, or with a prior far from the "
    "data. Use pm.sample(step=gd.ExchangeStep()), which does not rest on it."
)
_UNCHECKED = (
    "The tabulated normaliser of gd.MinInfo could not be checked against the prior: the model is "
    "very large, undefined at its initial point, or used outside `with model:`. Call "
    "gd.check_mininfo on the draws, or use pm.sample(step=gd.ExchangeStep())."
)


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
        moved: dict[int, Psi] = {}
        for node in (node for node in fgraph.apply_nodes if isinstance(node.op, Psi)):
            tabulation = node.op.normaliser.tabulation
            if (fixed := constant_value(node.inputs[0])) is not None:
                if not all(map(tabulation.trusts, fixed)):
                    warn(_UNRELIABLE, ReliabilityWarning)
            elif not (tabulation.exact or moving.isdisjoint(ancestors(node.inputs))):
                moved[node.op.fingerprint] = node.op
        if moved and (doubt := _judge(list(moved.values()))):
            warn(doubt, ReliabilityWarning)

    def apply(self, fgraph: FunctionGraph) -> None:
        """Change nothing."""


def _judge(ops: list[Psi]) -> str | None:
    if any(op.normaliser.tabulation.rough for op in ops):
        return _UNRELIABLE
    sources, context = set(ancestors([op.origin for op in ops])), pm.Model.get_context(False)
    models = [model for model in _MODELS if sources.intersection(model.value_vars)]
    models += [context.root] if context else [m for m in _MODELS if sources & set(m.free_RVs)]
    verdict = stays_trusted(models[0], ops) if models else None
    if verdict is None:
        return _UNCHECKED if any(op.in_model for op in ops) else None
    return None if verdict else _UNRELIABLE


optdb.register(REWRITE, _Judge(), "fast_run", "fast_compile", position=0)
