"""Makes the areas' direct estimates from a survey and its design, with what the model needs to smooth their errors."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from samplemodel.areas.area_level.table import AreaTable, DirectTable
from samplemodel.areas.frames.frame_columns import match_names
from samplemodel.core.arrays import Array
from samplemodel.core.errors import ApproximationWarning, DataWarning, InputError, Note, listing
from samplemodel.population.indicators.base import Average
from samplemodel.population.lines import Relative
from samplemodel.population.question import Question
from samplemodel.survey.columns import match_column, numbers, take_columns
from samplemodel.survey.formula import Formula
from samplemodel.survey.ids import with_nearest
from samplemodel.survey.record import Survey
from samplemodel.survey.response import evaluate_response
from samplemodel.survey.rows import Levels, require_variables
from samplemodel.weighted.direct import DomainRows, read_domains

# The areas with several PSUs need this many degrees of freedom to show how PSUs differ.
_TELLING_FREEDOM = 5
# Weights whose sum is further than this factor from the frame's number of areas are taken to have been rescaled.
_RESCALED = 1.5


@dataclass(frozen=True, eq=False)
class AreaSurvey:
    """A survey whose `response` is a column. `weight` names the argument and column of the areas' own, if any."""

    survey: Survey
    areas: AreaTable
    response: str
    levels: Levels
    weight: tuple[str, str] | None

    @classmethod
    def of(cls, survey: Survey, areas: AreaTable) -> "AreaSurvey":
        formula, design, area = areas.formula, survey.design, str(areas.labels.name)
        survey, response = _with_response(survey, formula)
        require_variables(survey, [response])
        table = take_columns(survey.tables[0], [*formula.groups, *design.columns()])
        levels = sorted((term.columns for term in formula.random), key=lambda names: len(table.groupby(list(names))))
        # The areas' own weight is the first that is the same in all rows of an area.
        stages = [(argument, name) for argument, name in design.weight_columns() if argument.startswith("cluster")]
        weight = next((stage for stage in stages if _is_constant(table[stage[1]], table[area])), None)
        stratified = design.strata and table.groupby(design.strata)[area].nunique().max() == 1
        drawn = not (stages or design.psu or stratified) and table[area].nunique() < len(areas.labels)
        return cls(survey, areas, response, levels if weight or drawn else levels[1:], weight)

    def rows(self, question: Question, family: str | None) -> DomainRows:
        """For `question`, whose `by` is the areas or None."""
        found = read_domains(self.survey, self.response, question, family, self.levels)
        if not isinstance(found.indicator, Average) or found.indicator.categories:
            raise InputError(
                f"The area-level model gives a mean, total, share or gap, and not the {found.indicator.words}, whose "
                "direct estimates do not suit it. Give a census of units, or pass estimates of your own to fay_herriot."
            )
        return found

    def direct(self, rows: DomainRows, selection: bool) -> DirectTable:
        """Without `selection`, the areas' probabilities are left out. A total is left as a mean."""
        labels, indicator = self.areas.labels, rows.indicator
        place, notes = match_names(np.asarray(rows.index), np.asarray(labels), str(labels.name))
        if (place < 0).any():
            lost = with_nearest(np.asarray(rows.index)[place < 0], np.delete(np.asarray(labels), place[place >= 0]))
            raise InputError(
                f"{(place < 0).sum():,} sampled areas are not in the frame: {lost}. The area-level model needs every "
                "sampled area's covariates."
            )

        def placed(values: Array, otherwise: float = np.nan) -> Array:
            found = np.full(len(labels), otherwise)
            found[place] = values
            return found

        estimate, se, freedom = (each[:, 0] for each in rows.estimate())
        count = np.bincount(rows.domains.domain)
        effective, freedom, remarks = _effective_sizes(
            rows, se**2, np.where(np.isnan(se), 0, np.minimum(freedom, count - 1))
        )
        notes = [*rows.notes, *notes, *remarks, *self._size_notes(rows, place)]
        if isinstance(indicator.argument, Relative):
            text = (
                f"The line is {indicator.argument} of the whole survey. Its error is not taken as common to all areas."
            )
            notes.append(Note(text, code="areas.relative-line"))
        probability = None
        if selection and self.weight and len(place) < len(labels):
            probability, remarks = self._probabilities(rows, place)
            notes += remarks
        sizes = placed(effective, 0), placed(freedom, 0), placed(count, 0)
        bounds = (0, 1) if rows.is_share else indicator.bounds
        return DirectTable(
            self.areas, rows.words, placed(estimate), placed(se**2), *sizes, probability, bounds, tuple(notes)
        )

    def _size_notes(self, rows: DomainRows, place: Array) -> list[Note]:
        """Totals and aggregates take the areas' numbers of units as those of the people whom the survey describes."""
        design, sizes, weight = self.survey.design, self.areas.sizes, rows.domains.sampling.weight
        if sizes is None:
            return []
        if design.subset:
            text = (
                f"The estimates are for the subset {design.subset!r}, so the areas' numbers of units are taken to "
                "count that subset only. If they count everyone, totals are too large and aggregates wrongly weighted."
            )
            return [Note(text, DataWarning, "frame.no-subset")]
        if not design.weights_units or weight.mean() < _RESCALED:
            return []
        # The weights stand for the sampled areas or for all, as the design has it.
        if sizes[place].sum() / _RESCALED < weight.sum() < sizes.sum() * _RESCALED:
            return []
        text = (
            f"The areas have {sizes.sum():,.0f} units in the frame, and the survey's weights add up to "
            f"{weight.sum():,.0f}. Totals follow the frame. Check that both count the same people."
        )
        return [Note(text, DataWarning, "frame.number-differs")]

    def _probabilities(self, rows: DomainRows, place: Array) -> tuple[Array, list[Note]]:
        """The frame may have them for the unsampled areas too, under the same name."""
        assert self.weight is not None
        (argument, name), areas, notes = self.weight, self.areas, []
        given = areas.column(name, argument).copy() if match_column(name, areas.table.columns) else None
        given = np.full(len(areas.labels), np.nan) if given is None else given
        areas.require(~(given <= 0), given, f"The frame's {name!r}", "It must be positive, or else blank.")
        given[place[rows.domains.domain]] = numbers(rows.rows.tables[0][name], argument)
        weight = 1 / given if argument.endswith("prob") else given
        ratio = weight[place].sum() / len(weight)
        if weight[place].min() < 1 - 1e-6 or not 1 / _RESCALED < ratio < _RESCALED:
            text = (
                f"The sampled areas' weights add up to {ratio * len(weight):,.4g}, and the frame has {len(weight):,} "
                "areas. They are rescaled to that number. Check that the frame lists the areas that could be drawn."
            )
            weight, notes = weight / ratio, [Note(text, DataWarning, "areas.weights-rescaled")]
        return 1 / np.maximum(weight, 1), notes


def _is_constant(values: pd.Series, groups: pd.Series) -> bool:
    ends = pd.Series(numbers(values, "The weight"), values.index).groupby(groups.to_numpy()).agg(["min", "max"])
    return bool(np.allclose(ends["min"], ends["max"], rtol=1e-6, atol=0, equal_nan=True))


def _with_response(survey: Survey, formula: Formula) -> tuple[Survey, str]:
    """A response such as log(y) becomes a column."""
    name = formula.restore(formula.response)
    if formula.failures is not None:
        raise InputError(f"The area-level model takes no binomial response such as {name}. Give a row for each trial.")
    if "(" not in formula.response or name in survey.plausible_values:
        return survey, name

    def computed(table: pd.DataFrame) -> pd.DataFrame:
        columns, values = take_columns(table, formula.variables(formula.response)), np.full(len(table), np.nan)
        known = columns.notna().all(axis=1).to_numpy()
        values[known] = evaluate_response(formula, formula.response, columns[known])
        return table.assign(**{name: values})

    return replace(survey, tables=tuple(map(computed, survey.tables))), name


def _effective_sizes(rows: DomainRows, variance: Array, freedom: Array) -> tuple[Array, Array, list[Note]]:
    """Each area's effective size, and the degrees of freedom of its `variance`.

    With `units` and `psus` the sums of their squared shares of the area's weight, its variance is about
    within × units + between × psus. An area in one PSU cannot show the second part, and takes it from the others.
    """
    domains, simple = rows.domains, replace(rows, domains=replace(rows.domains, as_simple=True))
    units, psus = simple.domains.concentration, domains.concentration
    several = freedom > 0
    lumped = domains.stage > min(domains.stage[several], default=0)
    split = several & ~lumped
    if freedom[split].sum() < _TELLING_FREEDOM or np.allclose(psus[split], units[split]):
        return 1 / units, freedom, _one_psu_notes(rows)

    # The variance between an area's units is within + between (1 - psus) / (1 - units).
    psus, spread = np.where(lumped, 1, psus), simple.estimate()[1][:, 0] ** 2 / units
    of_units = np.column_stack([np.ones(len(units)), (1 - psus) / np.maximum(1 - units, 1e-9), spread])
    of_design = np.column_stack([units, psus, variance])[split] / psus[split, None]
    equations = np.array([(1 / units - 1)[several] @ of_units[several], freedom[split] @ of_design])
    within, between = np.maximum(np.linalg.lstsq(equations[:, :2], equations[:, 2], rcond=None)[0], 0)
    correlation = between / (within + between) if between else 0.0
    text = (
        f"{lumped.sum():,} areas ({listing(rows.index[lumped])}) lie in one PSU, so their direct_se is too small. The "
        f"model takes their error from the other areas, where units of one PSU have a correlation of {correlation:.2f}."
    )
    notes = [Note(text, code="areas.one-psu")] * bool(lumped.any())
    return 1 / (units + correlation * (psus - units)), np.where(lumped, 0, freedom), notes


def _one_psu_notes(rows: DomainRows) -> list[Note]:
    """For a survey that cannot show how the PSUs of an area differ. That is no fault if areas or rows are the PSUs."""
    psu, domains = rows.domains.sampling.design.psu, rows.domains
    count = len(np.unique(domains.sampling.psus.of))
    if not psu or match_column(psu, rows.index.names) or not len(rows.index) <= count < len(domains.domain):
        return []
    text = (
        f"Nearly every area has one PSU ({psu}), which is taken to be the whole area. If areas extend to unsampled "
        "PSUs, the sampled areas' intervals are too short. Use larger areas; or if the PSUs are the areas, name those."
    )
    return [Note(text, ApproximationWarning, "areas.psus-are-areas")]
