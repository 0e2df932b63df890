"""Decides which methods `analyse` runs, and which of its arguments goes where."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from samplemodel.analysis.extra_tables import TABLE_ARGUMENTS, direct_arguments
from samplemodel.analysis.methods import BAYESIAN, CALIBRATED, METHODS, SAMPLE_MODEL, applicable
from samplemodel.core.errors import DataWarning, InputError, Note, listing, require_choice, suggestion
from samplemodel.survey.formula import parse_formula

_SAMPLER = ("draws", "tune", "chains", "cores", "progress", "target_accept", "backend", "exact")
_PREDICTION = (
    *("quantity", "threshold", "probability", "units", "census"),
    *("by", "weights", "benchmark", "benchmark_by", "partial"),
)
# Without these a method would answer another question, so one that does not take them cannot be run.
_BINDING = {
    "family": ("gaussian", "fits a Gaussian outcome only. For a {} one use pml."),
    "transform": (None, "cannot take transform={!r}. Use the sample model, or write log() in the formula."),
    "plausible_values": (None, "cannot take plausible values. Use pml."),
    "imputation": (None, "cannot take imputations. Use pml."),
}


@dataclass(frozen=True, eq=False)
class Plan:
    """`named` says whether the user chose the `methods`. `fitting` holds the estimators' and the model's arguments."""

    methods: list[str]
    named: bool
    fitting: dict[str, Any]
    sampling: dict[str, Any]
    predicting: dict[str, Any]
    notes: list[Note]

    @property
    def bayesian(self) -> list[str]:
        return [label for label in BAYESIAN if label in self.methods]

    def insists_on(self, label: str) -> bool:
        """Whether the user asked for this method, by name or by an argument that not every method takes."""
        takers = [METHODS[other].arguments for other in self.methods]
        given = METHODS[label].taken(self.fitting)
        return self.named or any(name not in names for name in given if name not in _BINDING for names in takers)


def make_plan(formula: str, methods: Sequence[str] | None, arguments: Mapping[str, Any], predicts: bool) -> Plan:
    """`predicts` says whether there is a frame to predict."""
    chosen = _choose(formula, methods, arguments)
    _require_known(arguments)
    fitting = {name: value for name, value in arguments.items() if name != "units"}
    # `units` is the frame's column. Only where there is no frame can it be the argument of that name in `wee`.
    if units := fitting.pop("wee_units", None if predicts else arguments.get("units")):
        fitting["units"] = units

    used = {*_SAMPLER, *TABLE_ARGUMENTS, *direct_arguments(arguments), "family", "unit_stratum"}
    used |= {name for label in chosen for name in METHODS[label].arguments}
    used |= {*(_PREDICTION if predicts else ()), *(["wee_units"] if "wee" in chosen else [])}
    unused = [name for name in arguments if name not in used]
    notes = (
        [Note(f"{listing(unused)} had no effect: nothing that was run takes it.", DataWarning, "run.unused-argument")]
        if unused
        else []
    )
    sampling, predicting = ({k: v for k, v in arguments.items() if k in names} for names in (_SAMPLER, _PREDICTION))
    return Plan(chosen, methods is not None, fitting, sampling, predicting, notes)


def _choose(formula: str, methods: Sequence[str] | None, arguments: Mapping[str, Any]) -> list[str]:
    if methods is None:
        usual = applicable(parse_formula(formula), arguments.get("family", "gaussian"))
        usual = [CALIBRATED, *usual] if SAMPLE_MODEL in usual else usual
        methods = [label for label in usual if not _refusal(label, arguments)] or usual
    elif isinstance(methods, str) or not methods:
        raise InputError(f"methods takes a list of one or more of {listing(METHODS, 20)}.")
    for label in methods:
        require_choice("A method", label, METHODS)
        if refusal := _refusal(label, arguments):
            raise InputError(refusal)
    return list(dict.fromkeys(methods))


def _refusal(label: str, arguments: Mapping[str, Any]) -> str | None:
    for name, (neutral, message) in _BINDING.items():
        value = arguments.get(name)
        if value is not None and not (neutral and value == neutral) and name not in METHODS[label].arguments:
            return f"{label} {message.format(value)}"
    return None


def _require_known(arguments: Mapping[str, Any]) -> None:
    known = {*_SAMPLER, *_PREDICTION, *TABLE_ARGUMENTS, "wee_units"}
    known |= {name for method in METHODS.values() if method.estimator for name in method.arguments}
    if any(name not in known for name in arguments):
        known |= set(METHODS[SAMPLE_MODEL].arguments)
    for name in arguments:
        if name not in known:
            raise InputError(f"analyse has no argument {name!r}.{suggestion(name, known)}")
