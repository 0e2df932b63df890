"""The direct estimates that stand beside the predictions: those of the fit's own rows, in the frame's areas."""

from dataclasses import dataclass, replace

import numpy as np

from samplemodel.areas.frames.frame import Frame
from samplemodel.areas.frames.observed import observed
from samplemodel.areas.groups import spanning
from samplemodel.areas.sampled_rows import SampledRows
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array
from samplemodel.core.errors import Note, listing
from samplemodel.population.indicators.base import Indicator


@dataclass(frozen=True, eq=False)
class Direct:
    """`estimate` and `se` are (areas, categories). `units` counts each area's sampled units."""

    estimate: Array
    se: Array
    units: Array
    notes: list[Note]


def direct_estimates(
    specs: list[Specification], frame: Frame, rows: SampledRows, indicator: Indicator, group_of_area: Array
) -> Direct:
    """For groups of areas, from a specification for each imputation. A total is left as a mean."""
    sample, count = specs[0].sample, group_of_area.max() + 1
    area = rows.groups(group_of_area, frame.partial)
    estimate, se = np.full((2, count, len(indicator.categories) or 1), np.nan)
    units = np.full(count, np.nan) if area is None else np.bincount(area[area >= 0], minlength=count)
    lacking = [name for name in rows.lacking if name != frame.line_column or indicator.line_moves]
    lacking = lacking if area is None else [name for name in lacking if name not in frame.areas.columns]
    if area is None or lacking:
        text = (
            f"There are no direct estimates, as the fit has no usable column {listing(map(repr, lacking))} of the "
            "survey. Make them with direct(), and pass them to diagnostics(). A saved fit keeps a column that is named "
            "in save(columns=)."
        )
        return Direct(estimate, se, units, [Note(text, code="direct.no-column")])

    seen = [observed(spec.observed, np.arange(len(sample.clusters))) for spec in specs]
    kept = ((area >= 0) & np.isfinite(rows.weight))[seen[0].row]
    if not kept.any():
        return Direct(estimate, se, units, [])
    used = seen[0].row[kept]
    present, domain = np.unique(area[used], return_inverse=True)
    domains, lines = rows.domains(used, rows.weight[used], domain), None if rows.lines is None else rows.lines[used]
    responses = np.column_stack([each.y[kept] for each in seen])
    factors = None
    if rows.tilting:
        factors = np.column_stack(
            [tilt.of_units(used, y) for tilt, y in zip(rows.tilting.tilts, responses.T, strict=True)]
        )
    estimate[present], se[present], _ = domains.estimate(indicator, responses, lines=lines, factors=factors)
    se[present[_wider_than_sampled(frame, group_of_area, present, domains.stage, sample.unsampled_levels)]] = np.nan
    notes = [replace(note, category=None) for note in rows.design[1] if (domains.stage < 0).any()]
    return Direct(estimate, se, units, notes)


def _wider_than_sampled(frame: Frame, group_of_area: Array, areas: Array, stage: Array, unsampled: int) -> Array:
    """The variation within one cluster says too little of an area that has others."""
    levels = [*([frame.upper.parent[frame.piece_cluster]] if frame.upper else []), frame.piece_cluster]
    wider = [
        (stage > k) & np.isin(areas, spanning(group_of_area[frame.piece_area], level)) for k, level in enumerate(levels)
    ]
    return np.any(wider[unsampled:], axis=0)
