"""All that `analyse` was asked to do, as one record that is validated before anything runs."""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import pandas as pd

from samplemodel.analysis.methods import BAYESIAN, CALIBRATED, IGNORABLE, METHODS, SAMPLE_MODEL, applicable
from samplemodel.bayes.engine.nuts import Settings
from samplemodel.core.errors import DataWarning, InputError, Note, listing, require_choice, require_fraction, suggestion
from samplemodel.model.tipping import read_rates
from samplemodel.population.question import DIRECT, Question, listed
from samplemodel.survey.design import Design, as_design
from samplemodel.survey.formula import parse_formula
from samplemodel.survey.nonresponse import Nonresponse

# Without these a method would answer another question, so one that does not take them cannot be run.
_BINDING = {
    "family": ("gaussian", "fits a Gaussian outcome only. For a {} one use pml."),
    "transform": (
        None,
        "cannot take transform={!r}. Add the sample model to the methods, or write log() in the formula.",
    ),
    "plausible_values": (None, "cannot take plausible values. Use pml."),
    "imputation": (None, "cannot take imputations. Use pml."),
}


@dataclass(frozen=True, eq=False)
class Tables:
    """The arguments of `analyse` that ask for further tables."""

    tables: Sequence[str] = ()
    contrasts: Any = None
    tests: Any = None
    marginal_means: Any = None
    at: Any = None
    covariates: str | None = None


@dataclass(frozen=True, eq=False)
class Request:
    """`named` says whether the user chose the `methods`. Each of those takes the `options` that it knows.

    `sampler` has the arguments of `SampleModel.fit`, and `call` repeats the request in Python. `rates` asks for
    tipping points, against `value`.
    """

    formula: str
    data: Any
    design: Design
    methods: list[str]
    named: bool
    options: Mapping[str, Any]
    sampler: Mapping[str, Any]
    frame: Any
    question: Question
    tables: Tables
    check: bool
    sensitivity: bool
    rates: Nonresponse | None
    value: float | Mapping[str, float]
    level: float
    call: str
    notes: list[Note]

    @property
    def bayesian(self) -> list[str]:
        return [label for label in BAYESIAN if label in self.methods]

    def among(self, *names: str) -> dict[str, Any]:
        return {name: self.options[name] for name in names if name in self.options}

    def insists_on(self, label: str) -> bool:
        """Whether the user asked for this method, by name or by an argument that not every method takes."""
        own = set(METHODS[label].taken(self.options)) - {*_BINDING, "replication", "leverage"}
        return self.named or any(not own <= set(METHODS[other].arguments) for other in self.methods)


def read_request(
    formula: str,
    data: Any,
    design: Design | None,
    *,
    methods: Sequence[str] | None = None,
    frame: Any = None,
    check: bool = True,
    sensitivity: bool = False,
    unit_rate: float | None = None,
    cluster_rate: float | None = None,
    value: float | Mapping[str, float] | None = None,
    level: float = 0.95,
    seed: int | None = None,
    **arguments: Any,
) -> Request:
    """From the arguments of `analyse`."""
    require_fraction("level", level)
    seed = secrets.randbelow(2**31) if seed is None else seed
    chosen, tables = _choose(formula, methods, arguments), Tables(**fields_of(Tables, arguments))
    bayesian, named = [label for label in chosen if label in BAYESIAN], listed(tables.tables)
    if not bayesian and (frame is not None or sensitivity):
        raise InputError("Predictions and sensitivity need a Bayesian fit. Add sample-model to the methods.")
    rates = asked_rates(as_design(design), unit_rate, cluster_rate)
    if rates and bayesian in ([], [IGNORABLE]):
        raise InputError("Tipping points are those of the calibrated answer. Add calibrated to the methods.")
    if value is not None and rates is None:
        raise InputError("value is for tipping points. Give a response rate below 1 too, as in unit_rate=0.85.")
    asked, sampler = fields_of(Question, arguments), fields_of(Settings, arguments)
    _require_known([name for name in arguments if name not in (*asked, *sampler, *vars(tables), "wee_units")])
    if frame is None:
        asked = {name: value for name, value in asked.items() if name in DIRECT and "direct" in named}
    # `units` is the frame's column. Only where there is no frame can it be the argument of that name in `wee`.
    options = {name: value for name, value in arguments.items() if name != "units"}
    if units := options.pop("wee_units", arguments.get("units") if frame is None else None):
        options["units"] = units

    used = {name for label in chosen for name in METHODS[label].arguments}
    used -= {"cluster_selection", "unit_selection"} if bayesian == [IGNORABLE] else set()
    used |= {*asked, *vars(tables), *(sampler if bayesian else ()), *_BINDING, "replication", "progress"}
    used |= {*["wee_units"] * ("wee" in chosen), *["scaling", "points"] * ("splits" in named)}
    used |= {"unit_stratum"} if bayesian and hasattr(arguments.get("unit_selection"), "stratum") else set()
    given = {name: value for name, value in arguments.items() if value is not None or "selection" in name}
    unused = listing((name for name in given if name not in used), 20)
    shown: dict[str, Any] = {"methods": methods} if methods else {}
    shown |= {"check": check, "sensitivity": sensitivity, "level": level, "seed": seed} | given
    tipped = {"unit_rate": unit_rate, "cluster_rate": cluster_rate, "value": value}
    shown |= {name: each for name, each in tipped.items() if each is not None}
    return Request(
        formula,
        data,
        as_design(design, arguments.get("replication")),
        chosen,
        methods is not None,
        options,
        sampler | {"seed": seed},
        frame,
        Question(**asked),
        tables,
        check,
        sensitivity,
        rates,
        0 if value is None else value,
        level,
        python_call("analyse", formula, as_design(design), shown, frame is not None),
        [unused_note(unused)] if unused else [],
    )


def asked_rates(design: Design, unit_rate: float | None, cluster_rate: float | None) -> Nonresponse | None:
    """The rates for tipping points. There are none to find unless a rate was given, and some is below 1."""
    rates = read_rates(design.nonresponse, unit_rate, cluster_rate)
    return None if (unit_rate is None and cluster_rate is None) or rates.unit_rate == rates.cluster_rate == 1 else rates


def unused_note(names: str) -> Note:
    return Note(f"{names} had no effect: nothing that was run takes it.", DataWarning, "run.unused-argument")


def fields_of(kind: Any, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that are fields of this dataclass."""
    return {field.name: arguments[field.name] for field in fields(kind) if field.name in arguments}


def python_call(function: str, formula: str, design: Design, arguments: Mapping[str, Any], has_frame: bool) -> str:
    """A table stands under its argument's name, and a function under its own."""
    plain = {name: value.to_dict() if isinstance(value, pd.Series) else value for name, value in arguments.items()}
    shown = {
        name: name
        if hasattr(value, "columns") and hasattr(value, "shape")
        else getattr(value, "__name__", None) or repr(value)
        for name, value in plain.items()
    }
    given = [f"{name}={value}" for name, value in shown.items()]
    return f"{function}({', '.join([repr(formula), 'data', repr(design), *['frame=frame'] * has_frame, *given])})"


def _choose(formula: str, methods: Sequence[str] | None, arguments: Mapping[str, Any]) -> list[str]:
    if methods is None:
        usual = applicable(parse_formula(formula), arguments.get("family", "gaussian"))
        usual = [CALIBRATED, *usual] if SAMPLE_MODEL in usual else usual
        methods = [label for label in usual if not _refusal(label, usual, arguments)] or usual
    elif isinstance(methods, str) or not methods:
        raise InputError(f"methods takes a list of one or more of {listing(METHODS, 20)}.")
    for label in methods:
        require_choice("A method", label, METHODS)
        if refusal := _refusal(label, methods, arguments):
            raise InputError(refusal)
    return list(dict.fromkeys(methods))


def _refusal(label: str, methods: Sequence[str], arguments: Mapping[str, Any]) -> str | None:
    """Beside the sample model, a built-in method is fitted on that model's scale."""
    borrows = METHODS[label].is_builtin and (CALIBRATED in methods or SAMPLE_MODEL in methods)
    for name, (neutral, message) in _BINDING.items():
        value = None if name == "transform" and borrows else arguments.get(name)
        if value is not None and not (neutral and value == neutral) and name not in METHODS[label].arguments:
            return f"{label} {message.format(value)}"
    return None


def _require_known(names: Sequence[str]) -> None:
    known = {name for method in METHODS.values() for name in method.arguments}
    if unknown := [name for name in names if name not in known]:
        known |= {field.name for kind in (Question, Settings, Tables) for field in fields(kind)}
        raise InputError(f"analyse has no argument {unknown[0]!r}.{suggestion(unknown[0], known)}")
