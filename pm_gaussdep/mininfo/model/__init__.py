"""What goes into a PyMC model."""

# Unpickling a model imports only the module of its Op. This gives it its log-density and its step.
from pm_gaussdep.mininfo.model import distribution  # noqa: F401
