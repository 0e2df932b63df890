"""Brings a saved fit's header and arrays from each earlier format version to the next."""

import numpy as np

from samplemodel.core.arrays import Array
from samplemodel.model.file_format import Header
from samplemodel.survey.columns import folded
from samplemodel.survey.formula import parse_formula

Arrays = dict[str, Array]


def _from_1(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Version 1 had no transforms and never split a final weight. A target_accept of 0.85 was the default."""
    formula, values, rows = parse_formula(header["formula"]), header["plausible_values"] or [], len(arrays["column0"])
    source = {
        "design": header["design"],
        "rows": rows,
        "series": {formula.restore(formula.response): values} if values else {},
        "imputations": values,
        "left_out": {},
        "empty_psus": {},
        "complete_share": header["complete_share"],
        "notes": header["notes"]["data"],
        "derive_weights": False,
    }
    added = {"transform": None, "shift": 0, "fixed_accept": header["settings"]["target_accept"] != 0.85}
    added |= {"source": source, "columns": [*header["columns"], ["(row)", {}]]}
    return header | added, arrays | {f"column{len(header['columns'])}": np.arange(rows)}


def _from_2(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Version 2 gave each imputation of a variable a name of its own, as plausible values have."""
    source, design = header["source"], header["source"]["design"]
    stored = {name: (described, arrays[f"column{k}"]) for k, (name, described) in enumerate(header["columns"])}
    arrays, series, labels = arrays | {"place": stored.pop("(row)")[1]}, source["series"], source["imputations"]
    plausible = labels == [", ".join(names) for names in zip(*series.values(), strict=True)]
    imputed = [] if plausible else [(name, stored.pop(each)) for name, names in series.items() for each in names]
    columns = [*stored.items(), *imputed]
    if (
        not source["derive_weights"]
        and "overall_weight" in design
        and not {"cluster_weight", "cluster_prob"} & {*design}
    ):
        design = design | {"weight_split": 0}
    formula = parse_formula(header["formula"])
    response = formula.restore(formula.response)
    outcomes = series.get(response, []) if plausible else []
    columns = [(name, _in_old_order(*each) if name in (response, *outcomes) else each) for name, each in columns]
    survey = {
        "columns": [[name, described] for name, (described, _) in columns],
        "index": header.get("index", []),
        "design": design,
        "imputations": [] if plausible else labels,
        "plausible_values": series if plausible else {},
        "omitted": {"rows": source["left_out"], **{name: source[name] for name in ("empty_psus", "complete_share")}},
    } | {"rows": source["rows"], "notes": source["notes"], "marker": None, "vetting": None}
    *clusters, unit = header["selection"]
    # Where the weights said nothing of the units' selection, a fixed strength was dropped.
    if unit and unit[0] == "LognormalPropensity" and "propensity: outcome" not in header["parameters"]:
        unit = [unit[0], {}]
    header = header | {"survey": survey, "sigma": None, "selection": [*clusters, unit]}
    return header, arrays | {f"column{k}": values for k, (_, (_, values)) in enumerate(columns)}


def _in_old_order(described: Header, codes: Array) -> tuple[Header, Array]:
    """A response in text had its capitals sorted first, and that decided which word was the success."""
    labels = described.get("labels", [])
    if "ordered" in described or sorted(labels, key=str) == sorted(labels, key=folded):
        return described, codes
    order = sorted(labels, key=str)
    return {"labels": order, "ordered": False}, np.r_[[order.index(label) for label in labels], -1][codes]


def migrated(version: int, header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    for step in (_from_1, _from_2)[version - 1 :]:
        header, arrays = step(header, arrays)
    return header, arrays
