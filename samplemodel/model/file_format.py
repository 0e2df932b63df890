"""How a saved fit's survey and notes are coded, in arrays and JSON. docs/reference/files.md describes the format."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.core.errors import Note, SampleModelWarning
from samplemodel.survey.columns import is_number, tidy_labels
from samplemodel.survey.design import Design
from samplemodel.survey.nonresponse import Nonresponse
from samplemodel.survey.record import Omitted, Survey
from samplemodel.survey.replicates import REPLICATIONS
from samplemodel.survey.replication import Vetting

FORMAT_VERSION = 3
OWN_GROUP = "samplemodel"
Header = dict[str, Any]
_WARNINGS: list[type[SampleModelWarning]] = [SampleModelWarning, *SampleModelWarning.__subclasses__()]
_CATEGORIES = {kind.__name__: kind for kind in _WARNINGS}


def encode_notes(notes: Sequence[Note]) -> list[list[Any]]:
    return [[note.text, note.category and note.category.__name__, note.code] for note in notes]


def decode_notes(stored: list[list[Any]], scope: str = "data") -> tuple[Note, ...]:
    """Before version 3 a note had no code, and is given one in this `scope`."""
    return tuple(
        Note(str(text), _CATEGORIES.get(category), *code or [f"{scope}.saved"]) for text, category, *code in stored
    )


def encode_survey(survey: Survey) -> tuple[Header, dict[str, tuple[list[str], Array]]]:
    """A column is stored once, or once for each imputation if those differ in it."""
    arrays, columns = {"place": (["row"], survey.places)}, list[Any]()
    for name in survey.tables[0]:
        versions = [table[name] for table in survey.tables]
        for version in versions[:1] if all(versions[0].equals(other) for other in versions) else versions:
            values, described = _encode_column(version)
            arrays[f"column{len(columns)}"] = (["row"], values)
            columns.append([name, described])
    labelled = not survey.index.equals(pd.RangeIndex(len(survey.index)))
    parts = [_encode_index(survey.index.get_level_values(k)) for k in range(survey.index.nlevels * labelled)]
    arrays |= {f"index{k}": (["data_row"], values) for k, (values, _) in enumerate(parts)}
    replication, vetting = survey.design.replication, survey.vetting
    header = {
        "columns": columns,
        "index": [described for _, described in parts],
        "rows": len(survey.index),
        "design": survey.design.given()
        | {"replication": replication and [type(replication).__name__, vars(replication)]}
        | ({"nonresponse": vars(survey.design.nonresponse)} if survey.design.nonresponse else {}),
        "imputations": survey.imputations,
        "marker": survey.marker,
        "plausible_values": survey.plausible_values,
        "omitted": asdict(survey.omitted),
        "vetting": vetting and [vetting.weight, vetting.level, encode_notes(vetting.notes)],
        "notes": encode_notes(survey.notes),
    }
    return header, arrays


def decode_survey(header: Header, arrays: Mapping[str, Array]) -> Survey:
    parts = [_decode_index(arrays[f"index{k}"], part) for k, part in enumerate(header["index"])]
    index = pd.MultiIndex.from_arrays(parts) if len(parts) > 1 else next(iter(parts), pd.RangeIndex(header["rows"]))
    places, columns = arrays["place"], dict[str, list[Any]]()
    for k, (name, described) in enumerate(header["columns"]):
        columns.setdefault(name, []).append(_decode_column(arrays[f"column{k}"], described))
    tables = tuple(
        pd.DataFrame({name: versions[k % len(versions)] for name, versions in columns.items()}, index[places])
        for k in range(len(header["imputations"]) or 1)
    )
    replication, vetting = header["design"].get("replication"), header["vetting"]
    settings = {"replication": replication and REPLICATIONS[replication[0]](**replication[1])}
    settings["nonresponse"] = (assumed := header["design"].get("nonresponse")) and Nonresponse(**assumed)
    survey = Survey(
        tables,
        Design(**header["design"] | settings),
        index,
        places,
        np.arange(len(places)),
        tuple(header["imputations"]),
        header["marker"],
        header["plausible_values"],
        Omitted(**header["omitted"]),
        vetting and Vetting(vetting[0], vetting[1], decode_notes(vetting[2])),
        decode_notes(header["notes"]),
    )
    return replace(survey, origin=survey)  # Its rows were chosen when it was fitted.


def _encode_column(column: pd.Series) -> tuple[Array, Header]:
    """Numbers stand as they are. Anything else is a code for one of its `labels`, or -1 if missing."""
    if is_number(column):
        whole = column.dtype.kind != "f" and not column.hasnans
        kind = bool if column.dtype.kind == "b" else np.int64
        return column.to_numpy(kind) if whole else column.to_numpy(float, na_value=np.nan), {}
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    codes, values = (column.cat.codes, column.cat.categories) if declared else pd.factorize(column)
    merged, labels = pd.factorize(values if values.dtype.kind in "iufb" else tidy_labels(pd.Series(values)))
    return np.r_[merged, -1][codes], {"labels": labels.tolist()} | ({"ordered": column.cat.ordered} if declared else {})


def _decode_column(values: Array, described: Header) -> Any:
    if "labels" not in described:
        return values
    column = pd.Categorical.from_codes(values, described["labels"], described.get("ordered", False))
    return column if "ordered" in described else np.asarray(column)


def _encode_index(index: pd.Index) -> tuple[Array, Header]:
    """One level of the data's row labels. Numbers and times keep their type, and anything else becomes text."""
    name = None if index.name is None else str(index.name)
    if isinstance(index, pd.DatetimeIndex) and index.tz is None:
        return index.to_numpy().view(np.int64), {"name": name, "times": str(index.dtype)}
    if index.dtype.kind in "iuf" and isinstance(index.dtype, np.dtype):
        return index.to_numpy(), {"name": name}
    codes, labels = pd.factorize(index.astype(str))
    return codes.astype(np.int64), {"name": name, "labels": labels.tolist()}


def _decode_index(values: Array, described: Header) -> pd.Index:
    labels = values.view(described["times"]) if "times" in described else _decode_column(values, described)
    return pd.Index(labels, name=described["name"])
