"""Posterior predictive checks, with replicates from the law that holds in the sample."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from samplemodel.bayes import statistics
from samplemodel.bayes.draws import Clusters, Draws, Units
from samplemodel.bayes.posterior import Posterior
from samplemodel.bayes.selection.base import ClusterSelection
from samplemodel.bayes.specification import Specification
from samplemodel.bayes.statistics import ClusterReplicates, Statistic, UnitReplicates
from samplemodel.core.arrays import Array, blocks, group_starts, group_sum
from samplemodel.core.machine import on_threads
from samplemodel.population.families.base import Family
from samplemodel.survey.sample import Sample

MOST_REPLICATES, COUNTED_FROM = 2000, 1000
_TOTAL_CELLS, _BLOCK_CELLS = 20_000_000, 200_000


def replicate_count(rows: int) -> int:
    return int(np.clip(_TOTAL_CELLS // rows, 60, MOST_REPLICATES))


def predictive_checks(posteriors: Sequence[Posterior], rng: np.random.Generator, cores: int = 1) -> list[Statistic]:
    """Plausible values share the replicates between them. Each block has a random stream of its own."""
    rows = len(posteriors[0].spec.sample)
    thinned = [(each.spec, each.draws.thin(-(-replicate_count(rows) // len(posteriors)))) for each in posteriors]
    parts = [
        (spec, draws, block) for spec, draws in thinned for block in blocks(len(draws), max(_BLOCK_CELLS // rows, 10))
    ]
    streams = rng.spawn(len(parts))

    def check_block(number: int) -> list[Statistic]:
        spec, draws, block = parts[number]
        return _checks(spec, draws.take(block).at_sample(), streams[number])

    found: dict[str, list[Statistic]] = {}
    # A user's selection model need not be safe on several threads.
    for checks in on_threads(check_block, range(len(parts)), cores if posteriors[0].spec.is_builtin else 1):
        for check in checks:
            found.setdefault(check.name, []).append(check)
    return [
        replace(
            parts[0],
            observed=np.concatenate([np.broadcast_to(part.observed, part.replicated.shape) for part in parts]),
            replicated=np.concatenate([part.replicated for part in parts]),
        )
        for parts in found.values()
    ]


def p_value(check: Statistic) -> float:
    """The share of replicates at least as extreme as the data; from a normal curve when replicates are few."""
    gap = check.replicated - check.observed
    gap = np.where(np.abs(gap) <= 1e-12 * np.abs(check.replicated), 0, gap)
    above, below = ((int(np.sum(side * gap >= 0)) + 1) / (len(gap) + 1) for side in (1, -1))
    if len(gap) < COUNTED_FROM and gap.any():
        above = float(special.stdtr(len(gap) - 1, gap.mean() / max(gap.std(ddof=1), 1e-300)))
        below = 1 - above
    return float(above if check.upper else min(1, 2 * min(above, below)))


def _family(draws: Draws) -> Family:
    """The law of the sample's own rows at each draw."""
    return draws.family.at(trials=draws.sample.family.trials)


def _checks(spec: Specification, draws: Draws, rng: np.random.Generator) -> list[Statistic]:
    sample, units = spec.sample, Units.of(spec.sample)
    eta = draws.predictor(units, draws.with_areas(draws.effects))
    y = spec.unit.simulate(draws, eta, units, rng) if spec.unit else _family(draws).draw(eta, draws.residual_sd, rng)
    within = UnitReplicates(draws, eta, y)
    between = _cluster_replicates(spec, within, rng)
    return [
        *(spec.cluster.checks(between, rng) if spec.cluster else []),
        *_effect_checks(sample, spec.cluster, between),
        *(spec.unit.checks(within, rng) if spec.unit else []),
        *_outcome_checks(spec, within),
        *_area_checks(spec, within, rng),
    ]


def _cluster_replicates(spec: Specification, within: UnitReplicates, rng: np.random.Generator) -> ClusterReplicates:
    """A cluster's estimate is its effect plus its mean working residual, less what unit selection adds to that.

    Posterior effects alone would be pulled towards the model, and hide its faults.
    """
    sample, draws, level, family = spec.sample, within.draws, spec.sample.clusters, _family(within.draws)
    z, units = level.Z[:, 0], Units.of(sample)
    if spec.cluster:
        effects, log_size = spec.cluster.simulate(draws, Clusters.of(sample), "sampled", rng)
    else:
        effects, log_size = draws.new_effects(len(level), rng), None
    variance = draws.values[level.parameters[0]].mean()

    def step(y: Array, eta: Array) -> tuple[Array, Array]:
        information = level.sum(family.information(y, eta) * z * z, axis=1) + (1e-12 if family.linear else 0.5)
        return level.sum(family.score(y, eta) * z, axis=1) / information, information

    (seen, information), again = step(spec.outcome(draws), within.eta), step(within.y, within.eta)[0]
    shift = again.mean(axis=0) if spec.unit else 0.0
    again = again - shift
    if not family.linear:
        eta = draws.predictor(units, draws.with_areas(effects))
        again = step(family.draw(eta, 1.0, rng), eta)[0]
    elif spec.unit:
        # The shift is estimated from the same replicates, which shrinks them and adds noise to the data.
        again = again * np.sqrt((len(draws) + 1) / max(len(draws) - 1, 1))
    precision = 1 / (variance + np.mean(draws.average_sd**2 / information, axis=0))
    return ClusterReplicates(
        draws, effects, log_size, draws.effects[:, :, 0] + seen - shift, effects[:, :, 0] + again, precision
    )


def _area_checks(spec: Specification, within: UnitReplicates, rng: np.random.Generator) -> list[Statistic]:
    """The areas' selection model and effects. An area's estimate adds its clusters' weighted mean to its effect."""
    if len(spec.tiers) == 1:
        return []
    tier, draws, level = spec.tiers[1], within.draws, spec.sample.clusters
    areas, starts = draws.upper, group_starts(level.parent)
    if tier.selection:
        effects, log_size = tier.selection.simulate(areas, Clusters.of(areas.sample), "sampled", rng)
    else:
        effects, log_size = areas.new_effects(len(tier.level), rng), None
    clusters = _cluster_replicates(spec, within, rng)
    total = group_sum(clusters.precision, starts)
    seen, again = (
        group_sum(values * clusters.precision, starts, axis=1) / total
        for values in (clusters.estimate, clusters.replicated_estimate)
    )
    precision = 1 / (areas.values[tier.level.parameters[0]].mean() + 1 / total)
    replicates = ClusterReplicates(
        areas, effects, log_size, areas.effects[:, :, 0] + seen, effects[:, :, 0] + again, precision
    )
    advice = "The areas' effects are not normal, which matters most for unsampled areas. Add area-level covariates."
    shapes = [replace(check, advice=advice) for check in _effect_checks(areas.sample, None, replicates)]
    found = [*(tier.selection.checks(replicates, rng) if tier.selection else []), *shapes]
    return [replace(check, name=tier.label + check.name) for check in found]


def _effect_checks(
    sample: Sample, selection: ClusterSelection | None, replicates: ClusterReplicates
) -> list[Statistic]:
    root = np.sqrt(replicates.precision)
    here = Clusters.of(sample)
    W = np.column_stack([np.ones(len(here)), here.X[:, sample.cluster_columns]]) * root[:, None]
    seen, again = (
        statistics.residuals(values * root, W) for values in (replicates.estimate, replicates.replicated_estimate)
    )
    found = [
        Statistic(
            f"cluster effects: {name}",
            label,
            measure(seen),
            measure(again),
            f"The cluster effects depart from their assumed law, which biases their variance. Try effects='{law}', "
            "or add cluster-level covariates.",
        )
        for name, label, measure, law in (
            ("skewness", "skewness", statistics.skewness, "skewed"),
            ("tails", "excess kurtosis", statistics.kurtosis, "heavy-tailed"),
        )
    ]
    rates = (np.bincount(here.stratum, np.log(sample.clusters.weight)) / np.bincount(here.stratum))[here.stratum]
    rates = statistics.residuals(rates * root, W)
    by_stratum = selection and len(sample.levels) == 1 and (selection.needs_strata or selection.columns())
    if by_stratum and rates.std() > 1e-6 * root.mean():
        advice = (
            "Strata sampled at different rates differ in their cluster effects, which a size model within strata does "
            "not correct. Use FlexibleSize(), or put the strata in the formula."
        )
        pair = statistics.correlation(seen, rates), statistics.correlation(again, rates)
        found.append(Statistic("cluster strata", "correlation of effects with the stratum's log weight", *pair, advice))
    return found


def _outcome_checks(spec: Specification, replicates: UnitReplicates) -> list[Statistic]:
    sample, level, family = spec.sample, spec.sample.clusters, _family(replicates.draws)
    mean, observed = family.mean(replicates.eta), spec.outcome(replicates.draws)
    relative_sd = replicates.draws.residual_sd / replicates.draws.average_sd
    sd = relative_sd * np.sqrt(np.maximum(family.outcome_variance(replicates.eta), 1e-12))
    seen, again = ((y - mean) / sd for y in (observed, replicates.y))
    measures: dict[str, tuple[str, Callable[[Array], Array], str]] = {}
    if family.linear:
        shape = (
            "The residuals are not normal. Unit selection models rely on that: transform the outcome, or "
            "report the calibrated answer."
        )
        spread = (
            "Residual variances differ between clusters, so intervals for single clusters are off. Give sigma= an "
            "effect for each cluster, try a random slope, or transform the outcome."
        )
        measures["skewness"] = ("skewness", statistics.skewness, shape)
        measures["tails"] = ("excess kurtosis", statistics.kurtosis, shape)
        measures["spread"] = (
            "variance of the clusters' mean absolute residuals",
            lambda r: np.mean(level.sum(statistics.standardised(np.abs(r)), axis=1) ** 2 / level.counts, axis=1),
            spread,
        )
    elif family.can_be_overdispersed:
        advice = "The counts vary otherwise than their law allows, so intervals are off. Add covariates, or calibrate."
        measures["dispersion"] = ("mean squared Pearson residual", lambda r: np.mean(r * r, axis=1), advice)
    fitted = statistics.standardised(replicates.draws.beta @ sample.X.T + sample.offset)
    if len(sample.working_terms) > 1:
        bend = statistics.without(statistics.standardised(fitted**2), fitted)
        if len(np.unique(fitted[0].round(9))) > 2:
            advice = "The outcome is not linear in the predictor. Add interactions or curved terms."
            measures["linearity"] = (
                "correlation of residuals with the squared predictor",
                lambda r: statistics.correlation(r, bend),
                advice,
            )
    if not family.linear:
        advice = (
            "Clusters' totals differ from the fitted ones more than the model allows. Try other effects or a "
            "random slope."
        )
        measures["cluster totals"] = (
            "mean squared cluster residual",
            lambda r: np.mean(level.sum(r, axis=1) ** 2 / level.counts, axis=1),
            advice,
        )
    found = [
        Statistic(f"outcome: {name}", label, f(seen), f(again), advice) for name, (label, f, advice) in measures.items()
    ]
    for name, label, measure, advice in family.discrepancies(sample.X, replicates.eta):
        found.append(Statistic(f"outcome: {name}", label, measure(observed), measure(replicates.y), advice, upper=True))
    return found
