"""The registry of methods: what `analyse` can run, when it does by default, and how a paper describes each."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from samplemodel.api.sample_model import SampleModel
from samplemodel.core import references
from samplemodel.core.errors import InputError
from samplemodel.core.references import Reference
from samplemodel.population.families import FAMILIES, get_family
from samplemodel.population.families.base import Family
from samplemodel.results.result import Result
from samplemodel.survey.design import Design
from samplemodel.survey.formula import Formula
from samplemodel.weighted.census.estimator import cml
from samplemodel.weighted.empirical.multilevel import el
from samplemodel.weighted.moments import wee
from samplemodel.weighted.pairwise import pairwise
from samplemodel.weighted.pseudo import pml, pw

CALIBRATED, SAMPLE_MODEL, IGNORABLE = BAYESIAN = ("calibrated", "sample-model", "ignorable")


def _never(formula: Formula, family: Family) -> bool:
    return False


@dataclass(frozen=True)
class Method:
    """One of the methods that `analyse` sets side by side.

    Parameters
    ----------
    label
        Its name in `methods=`.
    estimator
        A function of `(formula, data, design)` that returns a `Result`. It is given each argument of `analyse` that
        it names. The Bayesian methods have none, as they share one `SampleModel`.
    description
        What it is, in words that complete "We report estimates from ...".
    reference
        The work to cite for it.
    by_default
        A function of the formula and the family, which says whether to run it when no methods are named.
    most_parameters
        With more parameters than this it would dwarf the other methods, and runs only if it is named.
    """

    label: str
    estimator: Callable[..., Result] | None
    description: str
    reference: Reference | None = None
    by_default: Callable[[Formula, Family], bool] = _never
    most_parameters: int | None = None

    @property
    def arguments(self) -> list[str]:
        """The keyword arguments that it takes."""
        return list(inspect.signature(self.estimator or SampleModel).parameters)[3:]

    @property
    def is_builtin(self) -> bool:
        """Whether it takes a sample that is already built, in place of the user's data."""
        return self in _BUILT_IN

    def taken(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Those of `arguments` that it takes."""
        return {name: arguments[name] for name in self.arguments if name in arguments}


def _up_to_three_levels(formula: Formula, family: Family) -> bool:
    return len(formula.random) <= 2


def _linear_two_levels(formula: Formula, family: Family) -> bool:
    return family.linear and len(formula.random) == 1


def _linear_intercept(formula: Formula, family: Family) -> bool:
    return _linear_two_levels(formula, family) and formula.random[0].blocks == ("1 + 1",)


def _beyond_pw(formula: Formula, family: Family) -> bool:
    return not _linear_two_levels(formula, family)


_BUILT_IN = (
    Method(CALIBRATED, None, "the sample model, calibrated against the weights in case that model is wrong"),
    Method(SAMPLE_MODEL, None, "the Bayesian sample model", references.SAMPLE_MODEL, _up_to_three_levels),
    Method(IGNORABLE, None, "a Bayesian fit that ignores the design", None, _up_to_three_levels),
    Method("cml", cml, "design-weighted census likelihood"),
    Method("pw", pw, "probability-weighted generalised least squares", references.WEIGHTING, _linear_two_levels),
    Method("pml", pml, "multilevel pseudo-maximum likelihood", references.PSEUDO_LIKELIHOOD, _beyond_pw),
    Method("el", el, "multilevel empirical likelihood", references.EMPIRICAL_LIKELIHOOD, _linear_intercept, 25),
    Method("pairwise", pairwise, "weighted pairwise likelihood", references.COMPOSITE_LIKELIHOOD),
    Method("wee", wee, "weighted estimating equations", references.COMPOSITE_LIKELIHOOD),
)
# In order of preference: the first that ran and corrects for the design is the answer to report.
METHODS = {method.label: method for method in _BUILT_IN}


def register_method(method: Method) -> None:
    """Make a method of your own available to `analyse`, as `methods=[method.label]`.

    Parameters
    ----------
    method
        A `Method` with an estimator. It replaces an earlier one of yours with the same label.
    """
    if not isinstance(method, Method) or not callable(method.estimator):
        raise InputError("register_method takes a Method with an estimator, as in Method('mine', mine, 'my method').")
    if METHODS.get(method.label) in _BUILT_IN:
        raise InputError(f"There is already a method labelled {method.label!r}. Give yours another label.")
    METHODS[method.label] = method


def applicable(formula: Formula, family: str) -> list[str]:
    """The labels of the default estimators for this model. `analyse` adds the calibration of the sample model."""
    return [label for label, method in METHODS.items() if method.by_default(formula, get_family(family))]


def build_model(formula: str, data: Any, design: Design | None, arguments: Mapping[str, Any]) -> SampleModel:
    """The sample model, from which all the Bayesian methods follow."""
    return SampleModel(formula, data, design, **METHODS[SAMPLE_MODEL].taken(arguments))


def run_method(
    label: str, formula: str, data: Any, design: Design, arguments: Mapping[str, Any], sampler: Mapping[str, Any]
) -> Result:
    """One method alone. It takes those `arguments` that it knows; `sampler` is for a Bayesian method's `fit`."""
    method = METHODS[label]
    if method.estimator is not None:
        return method.estimator(formula, data, design, **method.taken(arguments))
    model = build_model(formula, data, design, arguments)
    fit = (model.ignorable() if label == IGNORABLE else model).fit(**sampler)
    return fit.calibrated() if label == CALIBRATED else fit


class Portable:
    """A call for a worker, with the families and methods that the user registered, of which it has not heard.

    It also hides the arguments from Dask, which would otherwise search them for futures and collections.
    """

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function, self.arguments = function, arguments
        self.families = {name: kind for name, kind in FAMILIES.items() if not kind.is_builtin()}
        self.methods = {label: method for label, method in METHODS.items() if not method.is_builtin}

    def __call__(self) -> Any:
        FAMILIES.update(self.families)
        METHODS.update(self.methods)
        return self.function(*self.arguments)
