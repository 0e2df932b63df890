"""The validated sample: immutable arrays, sorted so that every cluster at every level is a run of rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array, whitening
from samplemodel.core.errors import InputError, Note
from samplemodel.population.families.base import Family
from samplemodel.population.levels import tabulate_parameters
from samplemodel.population.parameters import ParameterTable
from samplemodel.survey.columns import group_codes, is_number, numbers
from samplemodel.survey.design import Design
from samplemodel.survey.formula import Formula
from samplemodel.survey.imputations import one_imputation
from samplemodel.survey.level import Level, weight_above_rows
from samplemodel.survey.matrices import Matrix
from samplemodel.survey.nonresponse import Nonresponse
from samplemodel.survey.psus import Psus
from samplemodel.survey.record import Survey
from samplemodel.survey.replication import WeightedRows
from samplemodel.survey.sampling import Sampling, weighted_rows
from samplemodel.survey.spread import Spread
from samplemodel.survey.tilt import NONRESPONSE, Respondents, Tilt, ranks, small_cluster_notes, tilt_notes
from samplemodel.survey.weight_checks import SUSPECT


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The PSU of each top-level cluster, and the stratum of each PSU, as codes from 0.

    It covers the rows used, and serves selection models. Variances need `Sample.sampling`, which has the whole design.
    """

    psu: Array
    stratum: Array
    stratum_labels: Array

    @property
    def counts(self) -> Array:
        """PSUs in each stratum."""
        return np.bincount(self.stratum)


@dataclass(frozen=True, eq=False)
class Terms:
    """The formula's right side in one imputation. `Z` is by the level's name."""

    X: Array
    Z: Mapping[str, Array]
    offset: Array


@dataclass(frozen=True, eq=False)
class Tilting:
    """How assumed nonresponse changed a sample: by the `current` one of `tilts`, which has one for each imputation.

    The rest is as it was given: the weights of the units and of the lowest clusters, and the untransformed outcomes.
    """

    tilts: tuple[Tilt, ...]
    unit_weight: Array
    cluster_weight: Array
    responses: Array
    current: int = 0


@dataclass(frozen=True, eq=False)
class Sample:
    """Everything that an estimator may know. `levels` run from the lowest up.

    `survey` is the view of its rows, and `table` holds the columns used, in the same order. `design` names any derived
    weights as columns of `table`. `responses` has a column for each of the `imputations`, of which `y` is the current
    one; `series` is as in `Imputed`, and `imputed_terms` has an entry for each imputation, if a covariate is imputed.
    Only the sample model sets and reads `spread`. With `tilting`, the weights allow for the design's nonresponse.
    """

    formula: Formula
    design: Design
    family: Family
    table: pd.DataFrame
    y: Array
    responses: Array
    fixed: Matrix
    offset: Array
    offset_matrix: Matrix | None
    levels: tuple[Level, ...]
    unit_weight: Array
    first_stage: FirstStage
    notes: tuple[Note, ...]
    psus: Psus
    survey: Survey
    series: Mapping[str, Sequence[str]]
    imputations: tuple[str, ...]
    imputed_terms: tuple[Terms, ...]
    spread: Spread | None = None
    tilting: Tilting | None = None

    def __len__(self) -> int:
        return len(self.y)

    @property
    def rows(self) -> Array:
        """Each row's position in the user's data."""
        return self.survey.places[self.survey.held]

    @property
    def columns(self) -> list[str]:
        """The columns of the survey that were read."""
        series = self.survey.plausible_values
        return list(dict.fromkeys(c for name in self.table for c in series.get(name, [name]) if self.survey.has(c)))

    @property
    def X(self) -> Array:
        return self.fixed.values

    @property
    def terms(self) -> tuple[str, ...]:
        return self.fixed.names

    @property
    def clusters(self) -> Level:
        """The lowest level of clustering, the only one in a two-level model."""
        return self.levels[0]

    @cached_property
    def parameter_table(self) -> ParameterTable:
        return tabulate_parameters(self.terms, self.levels, self.family)

    @property
    def parameters(self) -> list[str]:
        return list(self.parameter_table.names)

    @property
    def working_X(self) -> Array:
        """The matrix that estimators work with: X, after a column of -1 if a cut stands for the intercept."""
        return np.column_stack([-np.ones(len(self)), self.X]) if self.family.absorbs_intercept else self.X

    @cached_property
    def working_basis(self) -> Array:
        """T such that the columns of `working_X @ T` are orthogonal, with mean squares of 1."""
        return whitening(self.working_X, np.ones(len(self)))

    @property
    def working_terms(self) -> tuple[str, ...]:
        return (self.family.parameters[0].name, *self.terms) if self.family.absorbs_intercept else self.terms

    @property
    def trials(self) -> Array:
        """How many units each row stands for: 1, or a binomial row's trials."""
        return np.broadcast_to(self.family.trials, len(self))

    @property
    def cluster_strata(self) -> tuple[Array, Array]:
        """The stratum in which each lowest cluster was drawn, and the labels: those of its parent, if it has one."""
        if len(self.levels) > 1:
            return self.clusters.parent, self.levels[1].labels
        return self.first_stage.stratum[self.first_stage.psu], self.first_stage.stratum_labels

    @cached_property
    def overall_weight(self) -> Array:
        return weight_above_rows(self.levels) * self.unit_weight

    @cached_property
    def cluster_columns(self) -> Array:
        """Which fixed terms are constant within every cluster, in every imputation."""
        versions = [terms.X for terms in self.imputed_terms] or [self.X]
        constant = [all(self.clusters.is_constant(X[:, k]) for X in versions) for k in range(len(self.terms))]
        return np.array(constant, dtype=bool)

    @property
    def covariates(self) -> list[str]:
        """The columns that a unit's law depends on."""
        return list(dict.fromkeys([*self.formula.covariates, *(self.spread.formula.covariates if self.spread else ())]))

    @property
    def spread_position(self) -> int | None:
        """Which of `levels` has effects on the residual spread."""
        names = [level.name for level in self.levels]
        return names.index(self.spread.level) if self.spread and self.spread.level in names else None

    @cached_property
    def unit_variables(self) -> list[str]:
        """The formula's columns that vary within clusters."""
        columns = {name: self.table[name] for name in self.covariates}
        return [
            name
            for name, column in columns.items()
            if not self.clusters.is_constant(column.to_numpy() if is_number(column) else pd.factorize(column)[0])
        ]

    def cluster_numbers(self, column: str, role: str) -> Array:
        """A numeric column that holds one value a cluster."""
        remedy = "It must be the same in every row of a cluster; check the merge that added it."
        return self.clusters.per_cluster(numbers(self.table[column], role), f"{role} {column!r}", remedy)

    def __getstate__(self) -> dict[str, object]:
        """Bound replicates cannot be pickled, and are bound again when they are needed."""
        return {name: value for name, value in vars(self).items() if name != "sampling"}

    @cached_property
    def sampling(self) -> Sampling:
        """How the top-level clusters were drawn."""
        given = self.as_given.overall_weight
        sampling = Sampling.of(self.survey, self.table, self.psus, self.levels[-1].index, given)
        return replace(sampling, weight=self.overall_weight)

    @property
    def weighted_rows(self) -> WeightedRows:
        psus = self.psus.among(self.levels[-1].index)
        return weighted_rows(self.survey, self.table, psus, self.as_given.overall_weight)

    def assuming(self, nonresponse: Nonresponse | None, responses: Array | None = None) -> "Sample":
        """The view whose weights allow for this nonresponse, in place of any other.

        It depends on the outcomes on their own scale. Pass those as `responses` if the sample's are transformed.
        """
        if nonresponse is None and self.design.nonresponse is None:
            return self
        given, tilting = self.as_given, None
        if nonresponse is not None and nonresponse.stages:
            responses = self.untransformed if responses is None else responses
            tilts = tuple(given.respondents(y).tilt(nonresponse) for y in responses.T)
            tilting = Tilting(tilts, given.unit_weight, given.clusters.weight, responses)
        notes = tilt_notes(nonresponse, self.clusters.name, given.overall_weight, tilting.tilts[0] if tilting else None)
        notes += small_cluster_notes(nonresponse, self.clusters.sum(self.trials))
        return replace(given._labelled(nonresponse), notes=(*given.notes, *notes))._tilted(tilting)

    @property
    def as_given(self) -> "Sample":
        """The view without any assumed nonresponse. Its weights say how the respondents were sampled."""
        return self if self.design.nonresponse is None else self._without_nonresponse

    @cached_property
    def _without_nonresponse(self) -> "Sample":
        sample, tilting = self._labelled(None), self.tilting
        if tilting is None:
            return sample
        levels = (replace(self.clusters, weight=tilting.cluster_weight), *self.levels[1:])
        y = self.responses[:, tilting.current]
        return replace(sample, y=y, unit_weight=tilting.unit_weight, levels=levels, tilting=None)

    @property
    def untransformed(self) -> Array:
        return self.tilting.responses if self.tilting else self.responses

    def respondents(self, y: Array) -> Respondents:
        """The rows as nonresponse sees them, if they have these outcomes."""
        trials = self.trials if self.family.has_trials else None
        y = ranks(y) if self.family.categories else y
        return Respondents.of(self.table, self.survey.design, self.overall_weight, self.clusters.index, y, trials)

    def _labelled(self, nonresponse: Nonresponse | None) -> "Sample":
        return replace(
            self,
            design=replace(self.design, nonresponse=nonresponse),
            survey=self.survey.under(replace(self.survey.design, nonresponse=nonresponse)),
            notes=tuple(note for note in self.notes if not note.code.startswith(NONRESPONSE)),
        )

    def _tilted(self, tilting: Tilting | None) -> "Sample":
        if tilting is None:
            return self
        tilt = tilting.tilts[tilting.current]
        clusters = replace(self.clusters, weight=tilting.cluster_weight * tilt.cluster[self.clusters.starts])
        return replace(
            self,
            y=tilt.outcomes(self.responses[:, tilting.current]),
            unit_weight=tilting.unit_weight * tilt.unit,
            levels=(clusters, *self.levels[1:]),
            tilting=tilting,
        )

    @property
    def plausible_values(self) -> tuple[str, ...]:
        """The response's plausible values, if nothing else is imputed."""
        names = tuple(self.series.get(self.formula.restore(self.formula.response), ()))
        return names if names == self.imputations else ()

    @property
    def weights_derived(self) -> bool:
        """Whether a final weight was split between the stages. The scale of each stage's weights is then arbitrary."""
        return self.design != self.survey.design and bool(self.design.overall_weight)

    @property
    def suspect_weights(self) -> list[Note]:
        """Why a column seems not to be the kind of weight that it was passed as; usually nothing."""
        return [note for note in self.notes if note.code in SUSPECT]

    @property
    def grouping(self) -> list[tuple[str, ...]]:
        """Each level's columns, from the top."""
        return [term.columns for level in self.levels[::-1] for term in self.formula.random if term.name == level.name]

    @property
    def unsampled_levels(self) -> int:
        """1 if the top level's clusters were all taken, so that the level below is the first stage; otherwise 0."""
        only_lowest_weighted = np.all(self.levels[-1].weight == 1) and np.any(self.clusters.weight != 1)
        return int(len(self.levels) > 1 and (self.psus.enumerated or only_lowest_weighted))

    @property
    def unmodelled_psus(self) -> bool:
        """Whether the design has PSUs that are not the clusters of any level."""
        if not self.design.psu:
            return False
        psu = group_codes(self.table, filter(None, [self.design.strata, self.design.psu]))
        return not any(len(level) == psu.max() + 1 and level.is_constant(psu) for level in self.levels)

    def each_response(self) -> list["Sample"]:
        """One sample for each imputation, or just this one."""
        return [self._imputation(number) for number in range(len(self.imputations))] or [self]

    def _imputation(self, number: int) -> "Sample":
        table = one_imputation(self.table, self.series, number)
        spread = self.spread and self.spread.for_imputation(table)
        sample = replace(self, y=self.responses[:, number], table=table, spread=spread)
        sample = sample._tilted(self.tilting and replace(self.tilting, current=number))
        if not self.imputed_terms:
            return sample
        terms = self.imputed_terms[number]
        levels = tuple(replace(level, Z=terms.Z[level.name]) for level in sample.levels)
        return replace(sample, fixed=replace(self.fixed, values=terms.X), levels=levels, offset=terms.offset)

    def describe(self) -> str:
        clusters = ", ".join(f"{len(level):,} clusters ({level.name})" for level in self.levels)
        return f"{len(self):,} units in {clusters}"

    def require_structure(self, method: str, slopes: bool = False, levels: bool = False) -> None:
        """Refuse a random part that the method does not cover."""
        if len(self.levels) > 1 and not levels:
            raise InputError(f"{method} fits one level of clusters, and the formula has {len(self.levels)}. Use pml.")
        if self.clusters.terms != ("Intercept",) and not slopes:
            raise InputError(f"{method} fits a random intercept only. For random slopes use pml, pw or pairwise.")
