"""The design as it was understood, laid out so that a wrong weight shows at a glance."""

import numpy as np
import pandas as pd

from samplemodel.core.arrays import Array
from samplemodel.report.document import Facts, Paragraph, Section, Table
from samplemodel.survey.sample import Sample


def rounded(value: float) -> str:
    """Three significant digits, or all before the decimal point."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def weighted(sample: Sample) -> bool:
    return sample.design.weights_units or any(level.weighted for level in sample.levels)


def cluster_totals(sample: Sample) -> list[float]:
    """The number of clusters in the population that the weights imply, for each level from the lowest."""
    totals, weight = [], np.ones(len(sample))
    for level in reversed(sample.levels):
        weight = weight * level.weight[level.index]
        totals.append(float(weight[level.starts].sum()))
    return totals[::-1]


def unit_total(sample: Sample) -> float:
    return float(np.sum(sample.overall_weight * sample.trials))


def implied_population(sample: Sample) -> str:
    """In words. A stage without a weight counts as taken whole, and a derived weight implies no number of clusters."""
    units, clusters = f"{rounded(unit_total(sample))} units", f"{rounded(cluster_totals(sample)[0])} clusters"
    if sample.design.overall_weight and not sample.survey.design.weights_clusters:
        return units
    if not sample.design.weights_units:
        return clusters
    return f"{units} in {clusters}" if sample.design.weights_clusters else f"{units} in these clusters"


def _weight_names(sample: Sample) -> list[str]:
    """Where each stage's weight came from, for the levels from the lowest and then the units."""
    design = sample.survey.design
    inverse = "1/" if design.cluster_prob else ""
    names = [
        f"{inverse}{level.weight_column}" if level.weight_column else "derived" if level.weighted else "none"
        for level in sample.levels
    ]
    if design.overall_weight:
        rest = any(level.weighted for level in sample.levels)
        return [*names, f"rest of {design.overall_weight}" if rest else design.overall_weight]
    return [*names, f"1/{design.unit_prob}" if design.unit_prob else design.unit_weight or "none"]


def _stage(name: str, column: str, weight: Array, total: float | None) -> dict[str, str]:
    smallest, median, largest = map(rounded, np.quantile(weight, [0, 0.5, 1]))
    return {
        "stage": name,
        "sampled": f"{len(weight):,}",
        "weight": column,
        "smallest": smallest,
        "median": median,
        "largest": largest,
        "stand for": "" if total is None else rounded(total),
    }


def stages(sample: Sample) -> pd.DataFrame:
    """A row for each stage from the top. A derived weight has no scale, and so implies no number of clusters."""
    *level_columns, unit_column = _weight_names(sample)
    rows = [
        _stage(level.name, column, level.weight, None if sample.weights_derived else total)
        for level, column, total in zip(sample.levels, level_columns, cluster_totals(sample), strict=True)
    ]
    return pd.DataFrame([*rows[::-1], _stage("units", unit_column, sample.unit_weight, unit_total(sample))])


def rows_used(sample: Sample) -> str:
    reasons = [f"{count:,} {reason}" for reason, count in sample.survey.omitted.rows.items()]
    return f"{len(sample):,} used; " + (f"left out are {', '.join(reasons)}" if reasons else "none left out")


def _facts(sample: Sample) -> dict[str, str]:
    design, psus, clusters = sample.survey.design, sample.psus, sample.clusters
    strata, counts = "none given", psus.counts if psus.given is None else psus.given
    if design.strata:
        strata = f"{len(counts):,} ({design.strata}), with {_span(counts)} PSUs each"
    units = f"{counts.sum():,} ({design.psu or 'the rows'})"
    if psus.given is not None:
        units += f"; for a model's errors they are joined into {len(psus):,}, by {sample.levels[-1].name}"
    elif not design.psu:
        units = f"the {len(psus):,} clusters ({sample.levels[-1].name})"
    if empty := int((~psus.occupied).sum()):
        units += f", of which {empty:,} have no row used but count in the variance"
    if design.fpc:
        units += f"; sampling fraction up to {psus.fraction.max():.2g} ({design.fpc})"
    facts = {"Rows": rows_used(sample), "Strata": strata, "Primary sampling units (PSUs)": units}
    facts |= {"Replicates": design.replication.describe()} if design.replication else {}
    median = f", and {np.median(clusters.counts):g} at the median" if np.ptp(clusters.counts) else ""
    facts["Rows in a cluster"] = _span(clusters.counts) + median
    return facts | ({"Imputations": f"{len(sample.imputations)}"} if sample.imputations else {})


def _span(counts: Array) -> str:
    return f"{counts.min():,}" if counts.min() == counts.max() else f"{counts.min():,} to {counts.max():,}"


def design_section(sample: Sample) -> Section:
    if not weighted(sample):
        advice = "No weights were given, so every cluster and unit counts alike."
    else:
        design, each = sample.survey.design, unit_total(sample) / cluster_totals(sample)[0]
        sized = design.weights_units and (design.weights_clusters or not design.overall_weight)
        size = f", or {rounded(each)} units to a cluster" if sized else ""
        advice = (
            f"The weights imply a population of {implied_population(sample)}{size}. If that is far from what you know "
            "of it, a weight was rescaled or is in the wrong place."
        )
    terms = (
        "Each weight is conditional on the stage above it: it is the number of clusters or units that a sampled one "
        "stands for, once the stage above has been drawn. The last column multiplies the stages and adds up the "
        "rows used."
    )
    table = Table(stages(sample), extra=["smallest", "largest"])
    return Section(
        "The design as understood", [Facts(_facts(sample)), table, Paragraph(advice), Paragraph(terms, True)]
    )
