"""Builds the validated sample from a formula, a table and a design."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from samplemodel.core import limits
from samplemodel.core.arrays import Array, group_starts, group_sum, least_squares
from samplemodel.core.errors import DataWarning, InputError, Note, listing
from samplemodel.population.families import get_family
from samplemodel.population.families.base import Family
from samplemodel.survey.columns import encode_labels, is_number, lookalikes
from samplemodel.survey.design import Design, as_design
from samplemodel.survey.formula import Formula, RandomTerm, parse_formula
from samplemodel.survey.identification import confounded_variances
from samplemodel.survey.imputations import Imputed, one_imputation
from samplemodel.survey.level import Level
from samplemodel.survey.matrices import Matrix, as_variable, build_matrix, require_full_rank
from samplemodel.survey.record import Survey, read_survey
from samplemodel.survey.replication import Replication
from samplemodel.survey.response import fixed_matrix, read_response
from samplemodel.survey.restarts import restart_notes
from samplemodel.survey.rows import choose_rows, require_variables
from samplemodel.survey.sample import Sample, Terms
from samplemodel.survey.series import PlausibleValues, plausible_series
from samplemodel.survey.weights import design_fields, reweighted

FEWEST_CLUSTERS = 3
FEW_CLUSTERS = 20
_CLUSTERS_TRIED_FIRST = 200


def needed_columns(formula: Formula, design: Design, plausible_values: PlausibleValues) -> list[str]:
    """The columns of the data that a sample is built from."""
    series = plausible_series(plausible_values, formula.restore(formula.response))
    names = [name for variable in _variables(formula) for name in series.get(variable, [variable])]
    return list(dict.fromkeys([*names, *formula.groups, *design.columns()]))


def build_sample(
    formula: str,
    data: Any,
    design: Design | None = None,
    replication: Replication | None = None,
    plausible_values: PlausibleValues = None,
    imputation: str | None = None,
    *,
    family: str = "gaussian",
    extra: Sequence[str] = (),
    derive_weights: bool = True,
) -> Sample:
    """Validate everything once.

    `data` is a table, a list of imputed tables, a `Survey`, or a `Sample` of the same formula, of which all that still
    holds is kept. `extra` names further columns that the method reads. Without `derive_weights`, a final weight is
    split between the stages only if the design says how.
    """
    if isinstance(data, Sample):
        added = data.survey.read([name for name in extra if name not in data.table])
        complete = not added.table.isna().any(axis=None)
        if complete and not added.series and family == data.family.name:
            data = replace(data, table=data.table.assign(**{str(k): v.array for k, v in added.table.items()}))
            unchanged = as_design(design, replication) == data.survey.design and derive_weights
            return data if unchanged else reweighted(data, as_design(design, replication), derive_weights)
        data = data.survey if complete else data.survey.whole
    parsed = parse_formula(formula)
    survey = read_survey(data, design, parsed.restore(parsed.response), replication, plausible_values, imputation)
    if "(" in parsed.response and parsed.restore(parsed.response) in survey.plausible_values:
        raise InputError(
            "With a list of plausible values the response is only a label. To transform them, say which variable "
            f"they stand for: plausible_values={{{parsed.variables(parsed.response)[0]!r}: [...]}}."
        )
    require_variables(survey, [name for name in _variables(parsed) if name not in parsed.groups])
    return _build(parsed, survey, get_family(family), extra, derive_weights)


def _build(formula: Formula, survey: Survey, family: Family, extra: Sequence[str], derive_weights: bool) -> Sample:
    is_new = survey.origin is None
    survey, found = choose_rows(survey, [*_variables(formula), *extra], [], [term.columns for term in formula.random])
    order, nesting = _nest(formula, found.table)
    survey, table = replace(survey, held=survey.held[order]), found.table.iloc[order]
    notes = _type_covariates(formula, table, found.series)
    table = one_imputation(table, found.series, 0)

    fixed = fixed_matrix(formula, table, family)
    levels = _levels(formula, table, nesting)
    responses, family, response_notes = _responses(formula, table, found, family)
    offset = build_matrix(formula, f"0 + {formula.offset}", table) if formula.offset else None
    notes += [*response_notes, *_few_clusters(levels[-1]), *_misspelt(fixed.categories, levels)]
    sample = Sample(
        formula=formula,
        family=family,
        y=responses[:, 0],
        responses=responses,
        fixed=fixed,
        offset=np.zeros(len(table)) if offset is None else offset.values[:, 0],
        offset_matrix=offset,
        series=found.series,
        imputations=found.labels,
        imputed_terms=_imputed_terms(formula, table, found, fixed, levels, offset),
        **design_fields(survey, table, levels, family.trials, notes, derive_weights),
    )
    for version in sample.each_response() if sample.imputed_terms else [sample]:
        _require_identified(version)
    if (fault := confounded_variances(sample)) and is_new:
        raise InputError(fault)
    # A fit that an earlier release saved must still open.
    further = [Note(fault, DataWarning, "data.not-identified")] if fault else []
    further += restart_notes(sample) if is_new else []
    if further:
        survey = replace(sample.survey, notes=(*sample.survey.notes, *further))
        sample = replace(sample, survey=survey, notes=(*sample.notes, *further))
    for holder in (sample, survey, fixed, sample.first_stage, sample.psus, *sample.levels, *sample.imputed_terms):
        for field in fields(holder):  # type: ignore[arg-type]
            if isinstance(array := getattr(holder, field.name), np.ndarray):
                array.flags.writeable = False
    sample.sampling  # noqa: B018  Replicates that do not suit the design are refused now.
    return sample.assuming(survey.design.nonresponse)


def _variables(formula: Formula) -> list[str]:
    return list(dict.fromkeys([*formula.variables(formula.response), *formula.covariates]))


def _type_covariates(formula: Formula, table: pd.DataFrame, series: Mapping[str, Sequence[str]]) -> list[Note]:
    """Make each covariate numbers or categories, in place. Its imputations all get the same categories."""
    digits = []
    for name in formula.covariates:
        versions = series.get(name, [name])
        columns = [table[version] for version in versions]
        together = (pd.concat(columns) if len(columns) > 1 else columns[0]).rename(name)
        typed = as_variable(together, formula)
        for number, version in enumerate(versions):
            table[version] = typed.array[number * len(table) : (number + 1) * len(table)]
        if is_number(typed) and not is_number(together):
            digits.append(name)
    if not digits:
        return []
    text = f"{listing(digits)} holds digits as text, and is read as numbers. For categories, write C({digits[0]})."
    return [Note(text, DataWarning, "data.digits-as-text")]


def _responses(
    formula: Formula, table: pd.DataFrame, found: Imputed, family: Family
) -> tuple[Array, Family, list[Note]]:
    """A column of outcomes for each imputation, and the family that they share."""
    count = max(len(found.labels), 1)
    if not any(name in found.series for name in formula.variables(formula.response)):
        values, family, notes = read_response(formula, table, (), family)
        return values if count == 1 else np.repeat(values, count, axis=1), family, notes
    if "(" not in formula.response:
        return read_response(formula, table, found.series[formula.restore(formula.response)], family)
    each = [read_response(formula, one_imputation(table, found.series, k), (), family) for k in range(count)]
    first = each[0][1]
    if any(bound.categories != first.categories or np.any(bound.trials != first.trials) for _, bound, _ in each):
        raise InputError(
            f"{formula.restore(formula.response)} has other categories or trials in some imputations, so their fits "
            "cannot be pooled. Impute only the successes, or compute the response as a column."
        )
    return np.hstack([values for values, _, _ in each]), first, each[0][2]


def _imputed_terms(
    formula: Formula, table: pd.DataFrame, found: Imputed, fixed: Matrix, levels: list[Level], offset: Matrix | None
) -> tuple[Terms, ...]:
    """Centres, scales and spline knots are the first imputation's, so that a coefficient means the same in all."""
    if not any(name in found.series for name in formula.covariates):
        return ()
    versions = []
    for number, label in enumerate(found.labels):
        version = one_imputation(table, found.series, number)
        try:
            X = fixed.on(version)
            require_full_rank(X, fixed.names, "fixed")
            Z = {level.name: np.hstack([matrix.on(version) for matrix in level.matrices]) for level in levels}
            versions.append(Terms(X, Z, offset.on(version)[:, 0] if offset else np.zeros(len(table))))
        except InputError as error:
            raise InputError(f"{label}: {str(error).replace('the frame', 'the data')}") from None
    return tuple(versions)


def _nest(formula: Formula, table: pd.DataFrame) -> tuple[Array, list[tuple[RandomTerm, Array, Array]]]:
    """The row order, and for each level from the lowest its term, sorted codes and labels."""
    coded = []
    for term in formula.random:
        parts = [encode_labels(table[column]) for column in term.columns]
        codes, labels = parts[0]
        for inner, inner_labels in parts[1:]:
            pairs, codes = np.unique(codes * len(inner_labels) + inner, return_inverse=True)
            named = zip(labels[pairs // len(inner_labels)], inner_labels[pairs % len(inner_labels)], strict=True)
            labels = np.array([f"{outer}/{inner}" for outer, inner in named], dtype=object)
        coded.append((term, codes, labels))
    coded.sort(key=lambda level: -len(level[2]))
    for (inner_term, inner, labels), (outer_term, outer, outer_labels) in pairwise(coded):
        home = np.zeros(len(labels), dtype=int)
        home[inner] = outer
        if (strays := home[inner] != outer).any():
            raise InputError(
                f"{inner_term.name} {labels[inner[np.argmax(strays)]]} occurs in more than one {outer_term.name}, and "
                f"crossed effects are not supported. If ids restart, write (1 | {outer_term.name}/{inner_term.name})."
            )
        if len(labels) == len(outer_labels):
            raise InputError(f"{inner_term.name} and {outer_term.name} define the same clusters. Drop one of them.")
    order = np.lexsort([codes for _, codes, _ in coded])
    return order, [(term, codes[order], labels) for term, codes, labels in coded]


def _levels(formula: Formula, table: pd.DataFrame, nesting: list[tuple[RandomTerm, Array, Array]]) -> list[Level]:
    levels: list[Level] = []
    above = np.zeros(len(table), dtype=int)
    for term, codes, labels in reversed(nesting):
        starts = group_starts(codes)
        index = np.repeat(np.arange(len(starts)), np.diff(np.r_[starts, len(codes)]))
        matrices = tuple(build_matrix(formula, block, table) for block in term.blocks)
        names = tuple(name for matrix in matrices for name in matrix.names)
        if not all(matrix.names for matrix in matrices):
            raise InputError(f"A random term for {term.name} has no effects. Write (1 | {term.name}).")
        limits.require_within(len(names), limits.RANDOM_TERMS, f"The number of effects for {term.name}", "Use fewer.")
        Z = np.hstack([matrix.values for matrix in matrices])
        require_full_rank(Z, names, "random")
        sizes = [(len(matrix.names), apart) for matrix, apart in zip(matrices, term.independent, strict=True)]
        linked = block_diag(*(np.eye(size) if apart else np.ones((size, size)) for size, apart in sizes)) > 0
        weight = np.ones(len(starts))
        levels.insert(
            0, Level(term.name, names, linked, labels[codes[starts]], index, starts, above[starts], weight, Z, matrices)
        )
        above = index
    return levels


def _few_clusters(top: Level) -> list[Note]:
    if len(top) >= FEW_CLUSTERS:
        return []
    text = f"There are only {len(top)} clusters ({top.name}), so intervals may be too short or depend on the prior."
    return [Note(text, DataWarning, "data.few-clusters")]


def _misspelt(categories: dict[str, pd.Index], levels: list[Level]) -> list[Note]:
    labels = [*categories.items(), *((level.name, level.labels) for level in levels)]
    return [
        Note(
            f"{name} has both {twins[0]!r} and {twins[1]!r}. If they are the same, spell them alike.",
            DataWarning,
            "data.lookalike-labels",
        )
        for name, spellings in labels
        if (twins := lookalikes(spellings))
    ]


def _require_identified(sample: Sample) -> None:
    for level in sample.levels:
        constant = [
            name
            for name, column in zip(sample.working_terms, sample.working_X.T, strict=True)
            if level.is_constant(column)
        ]
        needed = max(FEWEST_CLUSTERS, len(constant) + 2)
        if len(level) < needed:
            raise InputError(
                f"Too few clusters: {level.name} has {len(level)}, and a variance beside the cluster-level terms "
                f"({listing(constant)}) needs at least {needed}. Check the grouping column, or drop such terms."
            )
    if len(set(sample.parameters)) < len(sample.parameters):
        raise InputError(f"Two parameters share a name among {listing(sample.parameters, 20)}. Rename the column.")
    clusters = sample.clusters
    if clusters.counts.max() == 1 and not sample.family.can_be_overdispersed:
        raise InputError(
            f"Every {clusters.name} has one row, so variation between and within clusters cannot be told apart. "
            "Check that the grouping column is the cluster's id and not the unit's."
        )
    # What the first clusters leave unexplained is a lower bound, and nearly always settles the matter.
    first = min(len(clusters), _CLUSTERS_TRIED_FIRST)
    if sample.family.linear and _fits_exactly(sample, first) and _fits_exactly(sample, len(clusters)):
        raise InputError(
            "The covariates and clusters explain the response exactly, which leaves no residual variance. "
            "Check that the response varies within clusters and is not among the covariates."
        )


def _fits_exactly(sample: Sample, count: int) -> bool:
    """Whether the covariates leave next to nothing of some response within the first `count` clusters."""
    starts, sizes = sample.clusters.starts[:count], sample.clusters.counts[:count]
    X, y = (
        values - np.repeat(group_sum(values, starts) / sizes[:, None], sizes, axis=0)
        for values in (sample.X[: sizes.sum(), ~sample.cluster_columns], sample.responses[: sizes.sum()])
    )
    residual = y - X @ least_squares(X, y) if X.shape[1] else y
    return bool(np.any(np.sqrt(np.sum(residual**2, axis=0) / len(sample)) < 1e-7 * sample.responses.std(axis=0)))
