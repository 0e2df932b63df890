"""Gathers the evidence against a prediction's model, to correct the prediction or to warn of it."""

import zlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from samplemodel.areas.calibration.evidence import Evidence, gather, psu_variance
from samplemodel.areas.calibration.misfit import Errors, Misfit
from samplemodel.areas.frames.frame import Frame
from samplemodel.areas.sampled_rows import SampledRows
from samplemodel.areas.simulation.effects import Part
from samplemodel.areas.simulation.tasks import Tasks
from samplemodel.core.arrays import Array
from samplemodel.core.errors import ApproximationWarning, Note
from samplemodel.population.indicators.base import Indicator

# The simulated outcomes that one comparison may take, and the fewest and most draws over which to spread them.
_VALUES, _FEWEST_DRAWS, _MOST_DRAWS = 2_000_000, 40, 400
# In standard errors: a gap that chance does not explain, and one that takes the truth out of the interval.
_SURE, _HARMFUL = 3.5, 2.0


class Calibration:
    """For all the `indicators` at once, so that they share their simulated samples."""

    def __init__(
        self, parts: list[Part], frame: Frame, rows: SampledRows, indicators: Sequence[Indicator], tasks: Tasks
    ) -> None:
        self.parts, self.frame, self.rows, self.indicators, self.tasks = parts, frame, rows, list(indicators), tasks
        self._known: dict[bytes, list[list[Evidence]]] = {}

    def _evidence(self, indicator: Indicator, group: Array, sizes: Array) -> list[Evidence]:
        """For each imputation. The arrays are as in `gather`."""
        if (key := group.astype(np.int64).tobytes() + sizes.tobytes()) not in self._known:
            count = max(min(_VALUES // len(group), _MOST_DRAWS) // len(self.parts), _FEWEST_DRAWS)
            rng = self.tasks.generator(5)
            self._known[key] = [
                gather(part, self.rows, group, sizes, self.indicators, count, rng) for part in self.parts
            ]
        return [each[self.indicators.index(indicator)] for each in self._known[key]]

    def _national(self, indicator: Indicator) -> list[Evidence]:
        return self._evidence(indicator, np.zeros(len(self.rows.sample), dtype=int), np.full(1, np.nan))

    def misfit(self, indicator: Indicator, group_of_area: Array) -> Misfit:
        """In groups of whole areas. Rows that lie in none count by their clusters, towards δ and A alone."""
        frame, sample, count = self.frame, self.rows.sample, group_of_area.max() + 1
        known = self.rows.groups(group_of_area, frame.partial)
        known = np.full(len(sample), -1) if known is None else known
        present, group = np.unique(np.where(known >= 0, known, count + sample.levels[-1].index), return_inverse=True)
        place = np.where(np.isin(np.arange(count), present), np.searchsorted(present, np.arange(count)), -1)
        sizes = np.bincount(group_of_area, frame.area_sizes)
        evidence = self._evidence(indicator, group, np.r_[sizes, np.nan][np.minimum(present, count)])

        tasks = replace(self.tasks, seed=self.tasks.seed + zlib.crc32(indicator.name.encode()))
        rng, errors = tasks.generator(7), []
        for part, found in zip(self.parts, evidence, strict=True):
            shared = psu_variance(part, self.rows, indicator, rng) if self._has_psus else np.zeros((1, 1))
            errors.append(Errors.fit(found, indicator, place, len(part.draws), shared, rng))

        unseen, outside = self.rows.unsampled(frame, group_of_area)
        return Misfit(errors, indicator, unseen, outside, tasks)

    @property
    def _has_psus(self) -> bool:
        """Whether the design may join clusters that the model takes as independent."""
        return bool(self.rows.sample.unmodelled_psus or self.rows.sample.design.replication)

    def limits(self) -> list[Note]:
        """What calibration had to do without."""
        notes = []
        if self.rows.area is None:
            text = (
                "The survey does not say in which area each row lies, so no area is calibrated by its own sample. Give "
                "the survey the columns of by=; a saved fit keeps those that are named in save(columns=)."
            )
            notes.append(Note(text, ApproximationWarning, "prediction.areas-unknown"))
        if not self.rows.holds_selection:
            text = (
                "The Design has no unit weights, or only equal ones, so calibration cannot mend a wrong model of the "
                "units' selection."
            )
            notes.append(Note(text, ApproximationWarning, "prediction.no-weights"))
        return notes

    def contradiction(self, indicator: Indicator) -> list[Note]:
        """For a prediction that is not calibrated: whether the whole sample's weighted indicator speaks against it."""
        each = self._national(indicator)
        observed, expected, doubt = (
            np.mean([getattr(e, name) for e in each], 0) for name in ("observed", "expected", "doubt")
        )
        variance = np.mean([e.noise * (e.gap_share + (1 - e.followed) ** 2 * e.excess()) for e in each], axis=0)
        gap = np.abs(observed - expected)
        far = (gap > _SURE * np.sqrt(variance)) & (gap > _HARMFUL * np.sqrt(doubt)) & (gap > 1e-9 * np.abs(observed))
        if not far.any():
            return []
        k = int(np.argmax(gap * far))
        what = f"share in category {indicator.categories[k]}" if indicator.categories else indicator.words
        text = (
            f"The survey contradicts the model. Its weighted {'mean' if indicator.is_total else what} is "
            f"{observed[k, 0]:.4g}, where the model expects {expected[k, 0]:.4g} of the same units, so these "
            "predictions are biased. Use fit.calibrated().predict, or small_areas."
        )
        return [Note(text, ApproximationWarning, "prediction.contradicted")]

    def against_direct(self, indicator: Indicator, national: Array) -> list[Note]:
        """Whether the draws of the whole frame's figure lie far from the direct estimate, if the weights give one."""
        frame, design = self.frame, self.rows.sample.design
        weighted = design.overall_weight or (
            design.weights_units and (design.weights_clusters or (frame.position >= 0).all())
        )
        weighted = weighted and not self.parts[0].spec.beyond_weights
        if not weighted or frame.partial or self.rows.lacking or not frame.counts_known:
            return []
        each = self._national(indicator)
        direct, variance = (np.mean([getattr(e, name)[0, 0] for e in each]) for name in ("observed", "design"))
        if not abs(direct - national.mean()) > _SURE * np.sqrt(variance + national.var()) + 1e-9 * abs(direct):
            return []
        text = (
            f"The survey contradicts the predictions. Its weighted {'mean' if indicator.is_total else indicator.words} "
            f"is {direct:.4g} (standard error {np.sqrt(variance):.2g}), and theirs is {national.mean():.4g} over the "
            "whole frame. Check that the frame covers the survey's population, and that the model has a selection "
            "model for the clusters."
        )
        return [Note(text, ApproximationWarning, "prediction.far-from-direct")]
