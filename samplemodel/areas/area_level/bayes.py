"""The Bayesian area-level model, from its parts."""

from dataclasses import replace

import numpy as np
import pandas as pd

from samplemodel.areas.area_level.complement import AreaComplement
from samplemodel.areas.area_level.conditional import Measurements
from samplemodel.areas.area_level.field import Field
from samplemodel.areas.area_level.posterior import AreaPosterior
from samplemodel.areas.area_level.shares import as_share, measured_shares
from samplemodel.areas.area_level.solution import Solution
from samplemodel.areas.area_level.table import DirectTable
from samplemodel.areas.area_level.variances import binomial_sizes, smoothed_variances
from samplemodel.areas.calibration.misfit import scale_at
from samplemodel.areas.prediction import summarise
from samplemodel.bayes.convergence import convergence
from samplemodel.core.arrays import Array
from samplemodel.core.errors import Note
from samplemodel.core.references import NEIGHBOURS
from samplemodel.core.steps import Step


class Bayes(Solution):
    def __init__(self, direct: DirectTable, pairs: Array | None, draws: int, seed: int) -> None:
        rng, sampled, areas = np.random.default_rng(seed), direct.sampled, direct.areas
        data, scale = _measurements(direct)
        complement = None
        if direct.probability is not None and not sampled.all():
            complement = AreaComplement.of(data, scale, direct.probability, areas.sizes)
        prior = None
        if complement and complement.covariate is not None:
            data, prior = replace(data, X=np.column_stack([data.X, complement.covariate])), complement.prior
        field = None if pairs is None else Field.intrinsic(pairs, len(sampled))

        beta, (sd, share) = np.empty((draws, data.X.shape[1])), np.empty((2, draws))
        self._values = np.empty((draws, len(sampled)))
        for batch in AreaPosterior(data, field, prior).batches(draws, rng):
            spread = np.sqrt(batch.given.independent * (1 - batch.shrinkage))
            own = batch.shrinkage * (data.y - batch.level) + spread * rng.standard_normal(batch.level.shape)
            if complement:
                own[:, ~sampled] = complement.effects(batch, data, rng)
            values = scale * (batch.level + own)
            self._values[batch.rows] = as_share(values) if direct.is_share else np.clip(values, *direct.bounds)
            beta[batch.rows], sd[batch.rows], share[batch.rows] = batch.beta, batch.sd, batch.share

        if direct.effective is not None and areas.sizes is not None:
            _allow_for_gap(self._values, direct, areas.sizes, rng)

        self.parameter_draws = dict(zip(areas.terms, beta.T, strict=False))
        self.parameter_draws |= {"slope on log weight": beta[:, -1]} if prior else {}
        self.parameter_draws |= {f"var({areas.labels.name})": sd**2} | ({"spatial share": share} if field else {})
        unsampled = np.where(complement.unknown, "complement", "given size") if complement else "population"
        self.rules = np.where(sampled, "sampled", unsampled)
        self.facts = {"Method": f"Bayes, with {draws:,} independent draws", "Seed": str(seed)}
        self.facts |= {"Scale": "arcsine of the root, with a binomial likelihood"} if direct.is_share else {}
        self.facts["Selection of areas"] = "by the complement rule" if complement else "none"
        self.notes, self.steps = _notes(direct, scale), _steps(direct, field is not None, complement is not None)

    def parameters(self, level: float) -> pd.DataFrame:
        draws = np.array(list(self.parameter_draws.values()))
        columns = np.column_stack([summarise(draws.T, level)[:, :4], convergence(draws[:, None])[:, 1]])
        return pd.DataFrame(columns, list(self.parameter_draws), ["estimate", "se", "lower", "upper", "ess_bulk"])

    def values(self) -> Array:
        return self._values


def _measurements(direct: DirectTable) -> tuple[Measurements, Array]:
    """Where units vary more, so do the areas' effects. So each area is measured in a `scale` of its own."""
    if direct.is_share:
        return measured_shares(direct.estimate, binomial_sizes(direct), direct.areas.X), np.ones(len(direct.estimate))
    noise, scale = smoothed_variances(direct)
    y = np.nan_to_num(direct.estimate)
    return Measurements(y / scale, noise / scale**2, direct.areas.X / scale[:, None]), scale


def _allow_for_gap(values: Array, direct: DirectTable, sizes: Array, rng: np.random.Generator) -> None:
    """Adds to the draws an error that all areas share, as large as the model misses the survey's own overall figure by.

    A small bias, as from discounting outliers, hardly touches one area's interval, but would decide an aggregate's.
    """
    sampled, mean = direct.sampled, values.mean(axis=0)
    weight = (sizes if direct.probability is None else sizes / direct.probability)[sampled]
    scale = scale_at(mean, np.asarray(np.average(mean, weights=sizes)), direct.bounds)
    gap = weight @ (direct.estimate - mean)[sampled] / (weight @ scale[sampled])
    common = rng.standard_normal(len(values))
    values += np.outer(gap * (common - common.mean()), scale)
    np.clip(values, *direct.bounds, out=values)


def _notes(direct: DirectTable, scale: Array) -> list[Note]:
    text = (
        f"The units' standard deviation runs from {scale.min():.2g} to {scale.max():.2g} times a typical area's, by "
        f"the covariates. So does that of the areas' effects, and var({direct.areas.labels.name}) is a typical area's."
    )
    return [Note(text, code="areas.scale")] * bool(np.ptp(scale) > 0.05)


def _steps(direct: DirectTable, spatial: bool, selection: bool) -> list[Step]:
    steps = [Step("areas.bayes", "Inference was Bayesian, with flat priors on the coefficients and the variance.")]
    if direct.is_share:
        text = "Shares were modelled on the arcsine scale, with a binomial likelihood at their effective sample sizes."
        steps.append(Step("areas.shares", text))
    if spatial:
        text = f"The areas' effects mixed an independent part with one that neighbours share {NEIGHBOURS}."
        steps.append(Step("areas.neighbours", text, (NEIGHBOURS,)))
    if selection:
        text = (
            "To allow for the unequal selection of areas, any part of their log weight that the covariates did not "
            "explain was a further covariate. Unsampled areas took its law, and the spread of their effects, from the "
            "sampled areas under their weights less one."
        )
        steps.append(Step("areas.complement", text))
    return steps
