"""What the reference lists. The site's configuration and the test of the docstrings both read it from here."""

import inspect
from collections.abc import Callable
from functools import cached_property
from typing import Any

import samplemodel
from samplemodel.survey.replication import Replication

# Users receive these and never build them, so their constructors are no part of the interface.
RECEIVED = {
    *(
        "Analyses",
        "Analysis",
        "AreaDiagnostics",
        "CalibratedResult",
        "Checks",
        "Comparison",
        "DirectResult",
        "SingleStageResult",
        "Draws",
        "Fit",
        "MarginalMeans",
    ),
    *(
        "ModelTable",
        "MultilevelResult",
        "Prediction",
        "Result",
        "Scope",
        "Sensitivity",
        "StudyResult",
        "WeightedResult",
    ),
}
# For those who extend the package. Their methods are hooks, whose shared arguments docs/extending.md explains.
BASES = {"ClusterSelection", "Draws", "ExponentialFamily", "Family", "Scope", "UnitSelection"}
# Users only build these, and the package calls their methods.
_SETTINGS = (
    samplemodel.ClusterSelection,
    samplemodel.UnitSelection,
    samplemodel.Prior,
    samplemodel.Method,
    Replication,
)
# Members by which one part of the package talks to another.
_PLUMBING = {
    *("arguments", "changed", "from_margins", "level_effects", "likelihood_ratio_test", "of", "sampler_arguments"),
    *(
        "sample_on_model_scale",
        "save_what_can_be",
        "settings",
        "shown_parts",
        "simulate",
        "table",
        "warn_if_unconverged",
    ),
}


def public_objects() -> dict[str, Callable[..., Any]]:
    """Every public class and function, by the name under which it is imported."""
    found = {
        f"{package.__name__}.{name}": getattr(package, name)
        for package in (samplemodel, samplemodel.simulate)
        for name in package.__all__
    }
    return {name: value for name, value in found.items() if callable(value)}


def public_members(kind: type) -> dict[str, Any]:
    """A class's methods and properties, less those that it inherits from a public class, which lists them."""
    is_base = kind.__name__ in BASES
    if issubclass(kind, _SETTINGS) and not is_base:
        return {}
    listed = {above for base in kind.__mro__[1:] if base in public_objects().values() for above in base.__mro__}
    members: dict[str, Any] = {}
    for base in kind.__mro__:
        if base.__module__.startswith("samplemodel.") and base not in listed:
            for name, member in vars(base).items():
                member = member.__func__ if isinstance(member, classmethod | staticmethod) else member
                wanted = not name.startswith("_") and (is_base or name not in _PLUMBING)
                if wanted and (inspect.isfunction(member) or isinstance(member, property | cached_property)):
                    members.setdefault(name, member)
    return members
