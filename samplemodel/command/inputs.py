"""Reads just the columns that an analysis needs, from files of units, of clusters, and of the frame."""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from samplemodel.analysis.request import unused_note
from samplemodel.command import options
from samplemodel.core.errors import InputError, Note, listing
from samplemodel.core.output import PathLike
from samplemodel.survey.build import needed_columns
from samplemodel.survey.columns import find_column, is_number, match_column
from samplemodel.survey.design import Design
from samplemodel.survey.files.join import check_cluster_weights, join_clusters
from samplemodel.survey.files.reader import Reader, Reading
from samplemodel.survey.formula import Formula, parse_formula
from samplemodel.survey.replicates import JackknifeZones
from samplemodel.survey.series import unnamed_notes
from samplemodel.survey.spread import parse_spread, spread_columns

Arguments = Mapping[str, Any]


def _named(arguments: Arguments, *names: str) -> list[Any]:
    """The values of those of these arguments that were given, with lists spelled out."""
    given = [arguments[name] for name in names if arguments.get(name)]
    return [item for value in given for item in (value if isinstance(value, list) else [value])]


def _further_columns(arguments: Arguments) -> list[str]:
    """The columns that the selection models and the estimators read, beyond the formula's and the design's."""
    clusters = arguments.get("cluster_selection")
    readers = [*(clusters.values() if isinstance(clusters, Mapping) else [clusters])]
    readers += _named(arguments, "unit_selection")
    columns = [column for reader in readers if reader not in (None, "auto") for column in reader.columns()]
    columns += spread_columns(arguments.get("sigma"))
    return [*columns, *arguments.get("known_means", ()), *_named(arguments, "unit_stratum", "wee_units")]


def read_inputs(
    file: str, formula: str, flags: options.Flags, own: Arguments
) -> tuple[Any, Design, dict[str, Any], list[Note]]:
    """The data, the design, the keyword arguments with the frame among them, and what reading them showed.

    `own` are the arguments that the command has already made from flags of its own.
    """
    flags["seed"] = secrets.randbelow(2**31) if flags["seed"] is None else flags["seed"]
    parsed = parse_formula(formula)
    design, reader = options.take_design(flags, parsed), options.take_reader(flags)
    paths, frame = [file, *flags.pop("imputed_file")], flags.pop("frame")
    cluster_file, cluster_sheet = flags.pop("cluster_file"), flags.pop("cluster_sheet")
    response_order = options.labels(flags.pop("response_order"))
    idle = options.idle_flags(flags) + ["--cluster-sheet"] * bool(cluster_sheet and not cluster_file)
    arguments = options.take_arguments(flags | dict(own), parsed)

    files = Files(parsed, design, reader, arguments)
    if frame is not None:
        arguments["frame"] = files.read_frame(frame)
    if "variance" in arguments:
        tables = [files.read_frame(file)]
        idle += [name for name, given in (("--imputed-file", paths[1:]), ("--cluster-file", cluster_file)) if given]
    else:
        # The area-level model takes its covariates from the frame alone.
        in_frame = arguments["frame"].columns if "model" in flags else ()
        tables = [files.read_units(path, cluster_file, cluster_sheet, frame is not None, in_frame) for path in paths]
    if response_order is not None:
        tables = [files.order_response(table, response_order) for table in tables]
    notes = files.notes() + [unused_note(", ".join(idle))] * bool(idle)
    return tables if len(tables) > 1 else tables[0], design, arguments, notes


class Files:
    """The files of one analysis. It remembers what it has read, for the notes on all of them together."""

    def __init__(self, formula: Formula, design: Design, reader: Reader, arguments: Arguments) -> None:
        self.formula, self.design, self.arguments = formula, design, arguments
        ids = [*formula.groups, *filter(None, [design.strata, design.psu]), *_named(arguments, "imputation", "each")]
        if isinstance(zones := design.replication, JackknifeZones):
            ids.append(zones.zone)
        ids += [name for name in _named(arguments, "by", "benchmark_by") if name not in formula.names]
        categorical = [*formula.declared_categorical, *_named(arguments, "unit_stratum")]
        categorical += parse_spread(arguments["sigma"]).declared_categorical if arguments.get("sigma") else []
        self.reader = replace(reader, ids=ids, categorical=categorical)
        self.readings: list[Reading] = []
        self.unit_columns: list[str] = []

    @property
    def _line(self) -> list[str]:
        """The threshold, if it may be a column."""
        return [name for name in _named(self.arguments, "threshold") if isinstance(name, str)]

    def _wanted(self, has_frame: bool) -> list[str]:
        given = self.arguments
        wanted = needed_columns(self.formula, self.design, given.get("plausible_values"))
        wanted += [*_further_columns(given), *_named(given, "imputation", "each")]
        wanted += _named(given, "by") if "direct" in given.get("tables", ()) else []
        return wanted + (_named(given, "units") if not has_frame and given.get("within") == "korn-graubard" else [])

    def read_units(
        self,
        path: PathLike,
        cluster_path: PathLike | None,
        cluster_sheet: str | None,
        has_frame: bool,
        in_frame: Sequence[str],
    ) -> pd.DataFrame:
        """Rows are labelled as in the file, for the errors' sake. It may lack the covariates that are `in_frame`."""
        wanted = self._wanted(has_frame)
        # Direct estimates need the census's groups and weights, where the survey has them too.
        columns = list(dict.fromkeys([*wanted, *_named(self.arguments, "by", "weights"), *self._line]))
        self.readings.append(units := self.reader.read(path, columns))
        table, names = units.table, units.names
        if cluster_path is not None:
            self.readings.append(clusters := replace(self.reader, sheet=cluster_sheet).read(cluster_path, columns))
            groups = [*_named(self.arguments, "each"), *self.formula.groups]
            keys = [name for name in groups if match_column(name, clusters.names) and match_column(name, names)]
            if not set(keys) & set(self.formula.groups):
                raise InputError(
                    f"Both files need the cluster's id column, {groups[-1]!r}. Rename it in {Path(cluster_path).name}."
                )
            table, names = join_clusters(table, clusters.table, keys), list(dict.fromkeys([*names, *clusters.names]))
            check_cluster_weights(table, clusters.table, self.design, Path(cluster_path).name)
        for name in wanted:
            optional = name in self.formula.covariates and match_column(name, in_frame)
            if match_column(name, table.columns) is None and not optional:
                find_column(name, names, Path(path).name + (f" or {Path(cluster_path).name}" if cluster_path else ""))
        self.unit_columns = list(names)
        return table

    def order_response(self, table: pd.DataFrame, order: Sequence[str]) -> pd.DataFrame:
        """Make the response, or each of its plausible values, an ordered categorical."""
        response, series = self.formula.restore(self.formula.response), self.arguments.get("plausible_values")
        if "(" in self.formula.response:
            raise InputError(f"--response-order needs a column as the response, not {response}.")
        if len(set(order)) < max(len(order), 2):
            raise InputError("--response-order lists two or more categories, each once, as in low,middle,high.")
        names = series.get(response) if isinstance(series, Mapping) else series
        columns = [find_column(name, table.columns, "the file") for name in names or [response]]
        return table.assign(**{name: _ordered(table[name], order) for name in columns})

    def read_frame(self, path: PathLike) -> pd.DataFrame:
        """Every column is read, as a non-linear term's cluster means may stand under its own name.

        Only the missing codes that name their column apply: a size of 999 is a size.
        """
        groups = _named(self.arguments, "by", "benchmark_by", "each")
        lenient = self.reader if "variance" in self.arguments else replace(self.reader, sheet=None, missing=())
        wanted = [*self.formula.groups, *self.formula.covariates, *self.design.columns(), "size", *groups]
        wanted += [
            *_further_columns(self.arguments),
            *_named(self.arguments, "units", "weights", "counts", "variance", "sample_size", "area_prob"),
            *(self.formula.names if "variance" in self.arguments else ()),
            *self._line,
        ]
        self.readings.append(known := lenient.read(path, wanted))
        try:
            everything = lenient.read(path, None).table
        except InputError:
            return known.table
        return everything.loc[known.table.index].assign(**known.table) if len(known.table.columns) else everything

    def notes(self) -> list[Note]:
        """Once every file is read, as a missing code may be meant for any of them."""
        names = list(dict.fromkeys(name for reading in self.readings for name in reading.names))
        for name in self.reader.missing_by_column:
            if not any(match_column(name, reading.names) for reading in self.readings):
                find_column(name, names, "the files")
        notes = [note for reading in self.readings for note in reading.notes]
        unnamed = unnamed_notes(self.arguments.get("plausible_values"), self.unit_columns)
        return [*notes, *self.reader.idle_codes(self.readings), *unnamed]


def _ordered(column: pd.Series, order: Sequence[str]) -> pd.Categorical:
    text = column.map("{:g}".format if is_number(column) else str, na_action="ignore").astype(object)
    if unlisted := sorted(set(text.dropna()) - set(order)):
        raise InputError(
            f"{column.name} has the value {listing(map(repr, unlisted))}, which --response-order does not list. Add "
            "it there, or declare it missing with --missing."
        )
    return pd.Categorical(text, categories=list(order), ordered=True)
