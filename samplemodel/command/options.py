"""Turns the flags into the objects that `analyse` and `small_areas` take. Each `take_` uses up its flags."""

import csv
import re
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from samplemodel.core import limits
from samplemodel.core.errors import InputError, require_choice
from samplemodel.population.lines import Relative
from samplemodel.survey.columns import match_column
from samplemodel.survey.design import Design
from samplemodel.survey.files.reader import Reader
from samplemodel.survey.formula import Formula
from samplemodel.survey.nonresponse import STAGES, Nonresponse
from samplemodel.survey.replicates import Bootstrap, JackknifeZones, ReplicateWeights, Replication
from samplemodel.survey.series import expand_names

Flags = dict[str, Any]
_MOST_CODES = 2_000


def labels(text: str | None) -> list[str] | None:
    """A list with commas. A label that holds a comma goes in double quotes."""
    return None if text is None else [part.strip() for part in next(csv.reader([text], skipinitialspace=True), [])]


def _names(text: str | None) -> list[str] | None:
    return None if text is None else expand_names(text)


def _by_level(flag: str, given: Sequence[str], formula: Formula) -> str | dict[str, str] | None:
    """With one level, a value that does not begin with its name is a column's whole name, which may hold "="."""
    level = given[0].partition("=")[0] if len(given) == 1 else None
    if (
        level is not None
        and len(formula.random) == 1
        and not match_column(level, list({formula.random[0].name, *formula.groups}))
    ):
        return given[0]
    parts = [part for text in given for part in (text.split(",") if "=" in text else [text])]
    if len(parts) < 2 and "=" not in "".join(parts):
        return parts[0] if parts else None
    if not all("=" in part for part in parts):
        raise InputError(f"With several levels, write each as {flag} LEVEL=VALUE.")
    return {level.strip(): column.strip() for level, _, column in (part.partition("=") for part in parts)}


def take_design(flags: Flags, formula: Formula) -> Design:
    flags["replication"], flags["nonresponse"] = _take_replication(flags), _take_nonresponse(flags)
    given: dict[str, Any] = {field.name: flags.pop(field.name) for field in fields(Design)}
    for name in ("cluster_weight", "cluster_prob"):
        given[name] = _by_level("--" + name.replace("_", "-"), given[name], formula)
    return Design(**{name: value for name, value in given.items() if value is not None})


def _codes(text: str) -> list[str]:
    """Commas part the codes, and `-9..-1` stands for each whole number in that range."""
    found: list[str] = []
    for code in map(str.strip, text.split(",")):
        if run := re.fullmatch(r"(-?\d+)\.\.(-?\d+)", code):
            low, high = sorted(map(int, run.groups()))
            limits.require_within(high - low, _MOST_CODES, f"The range {code}", "List the codes that occur.")
            found += map(str, range(low, high + 1))
        else:
            found.append(code)
    return found


def take_reader(flags: Flags) -> Reader:
    everywhere: list[str] = []
    by_column: dict[str, list[str]] = {}
    for text in flags.pop("missing"):
        column, _, codes = text.rpartition("=")
        (by_column.setdefault(column, []) if column else everywhere).extend(_codes(codes))
    return Reader(
        everywhere, by_column, **{name: flags.pop(name) for name in ("encoding", "delimiter", "decimal", "sheet")}
    )


def _size_model(kind: str, size: str | None, pps: bool) -> Any:
    require_choice("--cluster-selection", kind, ("auto", "lognormal", "heavy-tailed", "flexible", "none"))
    if kind == "none":
        return None
    if kind == "auto" and not size and pps:
        return "auto"
    from samplemodel.bayes.selection.flexible_size import FlexibleSize
    from samplemodel.bayes.selection.heavy_tailed_size import HeavyTailedSize
    from samplemodel.bayes.selection.lognormal_size import LognormalSize

    if kind != "flexible":
        return (HeavyTailedSize if kind == "heavy-tailed" else LognormalSize)(size, pps)
    if not pps:
        raise InputError("--no-pps goes with the lognormal and heavy-tailed size models.")
    return FlexibleSize(size)


def _take_cluster_selection(flags: Flags, formula: Formula) -> Any:
    """One model, or one for each level that the flags name."""
    kinds, sizes = (
        _by_level(f"--{name.replace('_', '-')}", flags.pop(name), formula) for name in ("cluster_selection", "size")
    )
    pps = not flags.pop("no_pps")
    if not isinstance(kinds, dict) and not isinstance(sizes, dict):
        return _size_model(kinds or "auto", sizes, pps)
    if isinstance(kinds, str) or isinstance(sizes, str):
        raise InputError("--size and --cluster-selection must both name their levels, as in --size LEVEL=COLUMN.")
    kinds, sizes = kinds or {}, sizes or {}
    return {level: _size_model(kinds.get(level, "auto"), sizes.get(level), pps) for level in kinds | sizes}


def _take_unit_selection(flags: Flags) -> Any:
    kind, allocation, stratum = flags.pop("unit_selection"), flags.pop("allocation"), flags["unit_stratum"]
    fractions, order = _names(flags.pop("fractions")), _names(flags.pop("unit_stratum_order"))
    if kind == "none":
        return None
    if kind == allocation == "auto" and not (stratum or fractions or order):
        return "auto"
    from samplemodel.bayes.selection.lognormal_propensity import LognormalPropensity
    from samplemodel.bayes.selection.stratified_propensity import StratifiedPropensity

    if kind == "lognormal":
        return LognormalPropensity()
    if stratum is None:
        raise InputError("The stratified model needs --unit-stratum.")
    return StratifiedPropensity(stratum, fractions, order, allocation=allocation)


def _number(text: str, advice: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{text!r} is not a number. {advice}") from None


def _take_replication(flags: Flags) -> Replication | None:
    count, with_units = flags.pop("bootstrap"), flags.pop("bootstrap_units")
    columns, method, fay, scale = map(flags.pop, ("replicate_weights", "replicate_method", "fay", "replicate_scale"))
    zones, half = labels(flags.pop("jackknife_zones")), flags.pop("half_jackknife")
    bootstrap = count is not None or with_units
    if bootstrap + bool(columns) + bool(zones) > 1:
        raise InputError("--bootstrap, --replicate-weights and --jackknife-zones rule each other out. Give one.")
    if bool(columns) != bool(method or fay or scale):
        raise InputError("--replicate-weights needs --replicate-method, and the other way round.")
    if (zones or half) and len(zones or ()) != 2:
        raise InputError("--jackknife-zones takes two columns, as in --jackknife-zones JKZONE,JKREP.")
    if zones:
        return JackknifeZones(zones[0], zones[1], full=not half)
    if columns:
        advice = "--replicate-scale takes one number, or one for each replicate with commas between."
        scales = None if scale is None else [_number(part, advice) for part in scale.split(",")]
        return ReplicateWeights(expand_names(columns), method or ("brr" if fay else "jackknife"), fay or 0.0, scales)
    return Bootstrap(200 if count is None else count, with_units, flags["seed"]) if bootstrap else None


def _take_nonresponse(flags: Flags) -> Nonresponse | None:
    """The rates stay among the flags, as they also ask for tipping points."""
    given: dict[str, float] = {}
    for stage in STAGES:
        if (odds := flags.pop(f"{stage}_odds")) is not None:
            if flags[f"{stage}_rate"] is None:
                raise InputError(f"--{stage}-odds needs the response rate too, as in --{stage}-rate 0.85.")
            given |= {f"{stage}_odds": odds, f"{stage}_rate": flags[f"{stage}_rate"]}
    return Nonresponse(**given) if given else None


def _numbers_by_name(given: Sequence[str], advice: str) -> dict[str, float]:
    pairs = [part.rpartition("=") for text in given for part in labels(text) or ()]
    if len({name for name, _, _ in pairs}) < len(pairs):
        raise InputError(f"A name is given twice. {advice}")
    return {name.strip(): _number(value, advice) for name, _, value in pairs}


def _take_figures(flags: Flags, name: str, each: str) -> float | dict[str, float] | None:
    advice = f"Write --{name} VALUE once, or --{name} {each.upper()}=VALUE for each {each}."
    figures = _numbers_by_name(flags.pop(name), advice)
    if "" in figures and len(figures) > 1:
        raise InputError(advice)
    return figures.get("", figures or None)


def _lists_by_name(flag: str, given: Sequence[str]) -> dict[str, str]:
    """`NAME=A,B` for each name, where the name may be left out once."""
    named = {name.strip(): listed for name, _, listed in (text.rpartition("=") for text in given)}
    if len(named) < len(given):
        raise InputError(f"{flag} is given more than once for the same variable. List its values with commas.")
    return named


def _take_plausible_values(flags: Flags, formula: Formula) -> list[str] | dict[str, list[str]] | None:
    series = _lists_by_name("--plausible-values", flags.pop("plausible_values"))
    if set(series) <= {""}:
        return _names(series.get(""))
    return {name or formula.restore(formula.response): expand_names(listed) for name, listed in series.items()}


def _value(label: str) -> float | str:
    try:
        return float(label)
    except ValueError:
        return label


def _take_at(flags: Flags) -> Any:
    named = _lists_by_name("--at", flags.pop("at"))
    values = {name: list(map(_value, labels(listed) or ())) for name, listed in named.items()}
    if "" in values and len(values) > 1:
        raise InputError("With several covariates, write each as --at COVARIATE=A,B.")
    return values.get("", values or None)


def idle_flags(flags: Flags) -> list[str]:
    """Those that describe a selection model which another flag rules out."""
    clusters = {"--size": flags["size"], "--no-pps": flags["no_pps"]}
    strata = {"--fractions": flags["fractions"], "--unit-stratum-order": flags["unit_stratum_order"]}
    strata["--allocation"] = flags["allocation"] != "auto"
    idle = clusters if flags["cluster_selection"] == ("none",) else {}
    idle |= strata if flags["unit_selection"] in ("none", "lognormal") else {}
    return [name for name, given in idle.items() if given]


def _threshold(text: str, family: str | None) -> float | str | Relative:
    share = _value(text.removesuffix("%"))
    return (
        Relative(share / 100)
        if text.endswith("%") and family != "ordinal" and isinstance(share, float)
        else _value(text)
    )


def take_analysis_arguments(flags: Flags) -> dict[str, Any]:
    """Those that only `analyse` takes."""
    known_means = _numbers_by_name(flags.pop("known_mean"), "Write --known-mean COLUMN=VALUE, as in female=0.5.")
    return {
        "known_means": known_means or None,
        "at": _take_at(flags),
        "value": _take_figures(flags, "value", "parameter"),
        "contrasts": list(flags.pop("contrasts")) or None,
        "tests": [[part.strip() for part in text.split(";")] for text in flags.pop("tests")] or None,
        "check": not flags.pop("no_check"),
        **{name: labels(flags.pop(name)) for name in ("methods", "marginal_means", "tables")},
    }


def take_arguments(flags: Flags, formula: Formula) -> dict[str, Any]:
    """Keyword arguments, from all the flags that are left."""
    selection = {
        "cluster_selection": _take_cluster_selection(flags, formula),
        "unit_selection": _take_unit_selection(flags),
    }
    by, threshold = flags.pop("by"), flags.pop("threshold")
    converted = {
        "plausible_values": _take_plausible_values(flags, formula),
        "benchmark": _take_figures(flags, "benchmark", "group"),
        "weights": flags.pop("census_weights"),
        "by": list(by) if len(by) > 1 else by[0] if by else None,
        "threshold": None if threshold is None else _threshold(threshold, flags["family"]),
        "progress": not flags.pop("quiet"),
    }
    arguments = {name: value for name, value in (flags | converted).items() if value is not None}
    arguments |= {name: None for name in ("transform", "sigma") if arguments.get(name) == "none"}
    return arguments | {name: model for name, model in selection.items() if model != "auto"}
