"""What follows from a parametric size model once it is fitted: its reported parameters, new clusters, and checks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from samplemodel.bayes import statistics
from samplemodel.bayes.draws import Clusters, Draws, apply_factor
from samplemodel.bayes.mixtures import choose
from samplemodel.bayes.selection.base import Law, fixed_strengths, reject
from samplemodel.bayes.selection.size_density import Component, SizeDensity, normal_components, offset_given_sizes
from samplemodel.bayes.statistics import ClusterReplicates, Statistic
from samplemodel.core.arrays import Array


@dataclass(repr=False)
class SizeRegression(SizeDensity):
    """The base of `LognormalSize` and `HeavyTailedSize`."""

    def _shared_terms(self, draws: Draws, slopes: Array) -> Array:
        """α₃γ: the paper regresses t on the whole cluster intercept, where A goes with its random part alone."""
        terms = self.sample.clusters.terms
        slope = slopes[:, [terms.index("Intercept")]] if "Intercept" in terms else 0.0
        zero = np.zeros((len(draws), 1))
        return slope * np.hstack([draws[name] if name in self.sample.terms else zero for name in self.regressor_names])

    def incidental(self) -> list[str]:
        return [f"size offset: {label}" for label in self.sample.cluster_strata[1]] if self.nested else []

    def _report_offsets(self, sampled: Mapping[str, Array], draws: Draws) -> dict[str, Array]:
        log_size = np.tile(self.data["size_log"], (len(draws), 1))
        if self.has_censored:
            log_size[:, self.data["size_censored"]] += sampled["size_excess"]
        shapes = replace(draws, values={name: sampled[source] for name, source in self.aliases().items()})
        mean = (sampled["size_mean"] @ self.data["size_regressors"].T)[:, self.data["size_pattern"]]
        total = np.add.reduceat(self.transform(shapes, log_size)[0] - mean, self.data["size_area_first"], axis=1)
        sds = sampled["size_sd"][:, None], sampled["size_area_sd"][:, None]
        offsets = offset_given_sizes(total, self.data["size_area_count"], *sds, sampled["size_area_innovation"])[0]
        named = dict(zip(self.incidental(), offsets.T, strict=True))
        return {self.offset_variance_name: sampled["size_area_sd"] ** 2} | named

    def _drawn_offsets(self, draws: Draws, clusters: Clusters, location: Array, variance: Array) -> Array:
        """A sampled area's own; for any other, its mean given the sizes that are known there. `variance` is τ²."""
        names, known = np.array(self.incidental()), clusters.stratum >= 0
        offsets = np.zeros(location.shape)
        offsets[:, known] = draws.stack(list(names[clusters.stratum[known]]))
        if clusters.peer_log_size is not None and clusters.peer_count is not None:
            judged = ~known & np.isfinite(clusters.peer_log_size)
            between, count = draws[self.offset_variance_name], clusters.peer_count[judged]
            gap = self.transform(draws, clusters.peer_log_size[judged] - self.centre)[0] - location[:, judged]
            offsets[:, judged] = gap * between / (between + variance / count)
        return offsets

    def report(self, sampled: Mapping[str, Array], draws: Draws, rng: np.random.Generator) -> dict[str, Array]:
        links = np.column_stack([sampled[f"size_link{a}"] for a in range(len(self.slope_names))])
        left = sampled["size_sd"][:, None] / np.cumprod(np.cosh(links), axis=1)
        loadings = left * np.sinh(links)
        slopes = np.linalg.solve(draws.factor().transpose(0, 2, 1), loadings[:, :, None])[:, :, 0]
        regression = sampled["size_mean"] @ self.basis.T - self._shared_terms(draws, slopes)
        regression[:, 0] += self.centre - self.pps * sampled["size_sd"] ** 2
        names = [*(f"size: {name}" for name in self.regressor_names), *self.slope_names]
        reported = dict(zip(names, np.hstack([regression, slopes]).T, strict=True))
        reported |= {"var(size)": left[:, -1] ** 2, self.correlation_name: np.tanh(links[:, 0])}
        reported |= {name: sampled[source] for name, source in self.aliases().items()}
        return reported | (self._report_offsets(sampled, draws) if self.nested else {})

    def strength_range(self, draws: Draws) -> list[Self]:
        return fixed_strengths(self, np.arctanh(draws[self.correlation_name]), np.tanh)

    def frame_sizes(self, frame: pd.DataFrame) -> Array | None:
        return self.sizes.from_frame(frame)

    def simulate(self, draws: Draws, clusters: Clusters, law: Law, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw t, unless it is known, and then the effects given t, on which selection has no bearing."""
        slopes, factor = draws.stack(self.slope_names), draws.factor()
        regression = draws.stack([f"size: {name}" for name in self.regressor_names]) + self._shared_terms(draws, slopes)
        location = regression @ self.regressors(clusters).T - self.centre
        loadings = np.einsum("dab,da->db", factor, slopes)
        others = (loadings[:, 1:] ** 2).sum(axis=1, keepdims=True)
        parts = normal_components(draws.law, self.errors(draws), loadings[:, :1], others, draws["var(size)"])
        if self.nested:
            location += self._drawn_offsets(
                draws, clusters, location, loadings[:, :1] ** 2 + others + draws["var(size)"]
            )
        given = clusters.log_size - self.centre
        t = np.empty(location.shape)
        known, topped, unknown = given < self.top - 1e-9, given >= self.top - 1e-9, np.isnan(given)
        t[:, known] = self.transform(draws, given[known])[0]
        if topped.any():
            floor = self.transform(draws, np.array([self.top]))[0] - location[:, topped]
            t[:, topped] = location[:, topped] + _upper_tail(parts, floor, rng)
        if unknown.any():
            t[:, unknown] = self._draw_sizes(draws, parts, location[:, unknown], clusters.take(unknown), law, rng)
        effects = apply_factor(factor, _effects_given(parts, loadings, t - location, rng))
        return effects, np.minimum(self.untransform(draws, t), self.top) + self.centre

    def _draw_sizes(
        self,
        draws: Draws,
        parts: list[Component],
        location: Array,
        clusters: Clusters,
        law: Law,
        rng: np.random.Generator,
    ) -> Array:
        """t under the population law, or that law times π or 1 - π.

        For sampled clusters the proposal is tilted by exp(t), which bounds the size and keeps the mixture normal,
        unless certainty is the closer bound.
        A cluster that is nearly sure to be certain, and yet was passed over, is proposed only sizes short of certainty.
        """
        law = law if self.pps else "population"
        cap = np.minimum(self.certainty(clusters.stratum), self.top)
        gains = np.array([part.mean + part.variance / 2 for part in parts])
        shares = np.array(np.broadcast_arrays(*(part.weight for part in parts), gains[0])[:-1])
        tilted = (law == "sampled") & (location + special.logsumexp(gains, 0, shares) < cap)
        centres, variances = (
            np.array([getattr(part, name).ravel() for part in parts]) for name in ("mean", "variance")
        )
        log_rate = self.sizes.log_rate[clusters.stratum] + self.centre + clusters.log_rate

        ceiling = np.full(location.shape, np.inf)
        if law == "unsampled":
            ceiling = np.where(cap + log_rate > -1e-9, self.transform(draws, -log_rate)[0], np.inf) - location
        unlikely = ceiling < np.min([part.mean - 1.5 * np.sqrt(part.variance) for part in parts], axis=0)

        def attempt(cells: Array) -> tuple[Array, Array]:
            row, column = np.divmod(cells, len(clusters))
            tilt = tilted[row, column]
            gain = tilt * (gains - gains.max(axis=0))[:, row, 0]
            chosen = choose(list(shares[:, row, 0] * np.exp(gain)), cells.shape, rng)
            t = location[row, column] + centres[chosen, row] + tilt * variances[chosen, row]
            t += np.sqrt(variances[chosen, row]) * rng.standard_normal(len(cells))
            if (far := unlikely[row, column]).any():
                at = row[far], column[far]
                mirrored = [replace(p, mean=-p.mean[at[0], 0], variance=p.variance[at[0], 0]) for p in parts]
                t[far] = location[at] - _upper_tail(mirrored, -ceiling[at], rng)
            log_size = np.minimum(self.untransform(draws, t, row), cap[column])
            if law == "unsampled":
                return t, -np.expm1(np.minimum(log_size + log_rate[column], 0))
            return t, np.exp(log_size - np.where(tilt, t, cap[column])) if law == "sampled" else np.ones(len(cells))

        return reject(location.size, attempt, rng).reshape(location.shape)

    def checks(self, replicates: ClusterReplicates, rng: np.random.Generator) -> list[Statistic]:
        assert replicates.log_size is not None
        draws, W = replicates.draws, self.regressors(Clusters.of(self.sample))
        root = np.sqrt(replicates.precision)

        def measures(log_size: Array, estimate: Array) -> tuple[Array, ...]:
            t = np.broadcast_to(self.transform(draws, log_size - self.centre)[0], estimate.shape)
            spread = statistics.standardised(statistics.residuals(t, W))
            scores = special.ndtri((np.arange(len(W)) + 0.625) / (len(W) + 0.25))
            line, bend, effect = (
                statistics.residuals(v * root, W * root[:, None]) for v in (spread, spread**2, estimate)
            )
            ceiling = statistics.standardised(t)
            return (
                1 - statistics.correlation(np.sort(spread, axis=1), scores) ** 2,
                statistics.skewness(spread),
                (ceiling >= ceiling.max(axis=1, keepdims=True) - 1e-9).mean(axis=1),
                statistics.correlation(statistics.without(effect, line), statistics.without(bend, line)),
            )

        seen = measures(self.sizes.log_size, replicates.estimate)
        # Recorded sizes are rounded, so replicates are too: otherwise chance ties would look like a ceiling.
        recorded = np.exp(self.sizes.log_size)
        whole = np.allclose(recorded, np.round(recorded), rtol=1e-9, atol=0)
        log_size = np.log(np.maximum(np.round(np.exp(replicates.log_size)), 1)) if whole else replicates.log_size
        again = measures(log_size, replicates.replicated_estimate)
        bent = "Cluster effects are not linear in the transformed size. Use FlexibleSize, or HeavyTailedSize."
        ceiling = "Several clusters share the largest size, as if sizes were top-coded. Use HeavyTailedSize."
        return [
            Statistic("size shape", "1 - r² of the normal plot", seen[0], again[0], self.shape_advice, upper=True),
            Statistic("size skewness", "skewness", seen[1], again[1], self.shape_advice),
            Statistic("size ceiling", "share at the largest size", seen[2], again[2], ceiling, upper=True),
            Statistic("size linearity", "partial correlation with squared size", seen[3], again[3], bent),
        ]


def _upper_tail(parts: list[Component], floor: Array, rng: np.random.Generator) -> Array:
    tails = [np.maximum(special.ndtr((part.mean - floor) / np.sqrt(part.variance)), 1e-300) for part in parts]
    chosen = choose([part.weight * tail for part, tail in zip(parts, tails, strict=True)], floor.shape, rng)
    mean, variance = np.choose(chosen, [p.mean for p in parts]), np.choose(chosen, [p.variance for p in parts])
    return mean - np.sqrt(variance) * special.ndtri(np.choose(chosen, tails) * (1 - rng.random(floor.shape)))


def _effects_given(parts: list[Component], loadings: Array, deviation: Array, rng: np.random.Generator) -> Array:
    """Standard effects given t: choose a component, draw both from it, and regress away the difference in t."""
    mean, variance, total = parts[0].effect_mean, parts[0].effect_variance, parts[0].variance
    if len(parts) > 1:
        logs = [np.log(p.weight / np.sqrt(p.variance)) - (deviation - p.mean) ** 2 / (2 * p.variance) for p in parts]
        largest = np.max(logs, axis=0)
        chosen = choose([np.exp(value - largest) for value in logs], deviation.shape, rng)
        mean, variance, total = (
            np.choose(chosen, [getattr(p, name) for p in parts])
            for name in ("effect_mean", "effect_variance", "variance")
        )
    z = rng.standard_normal((*deviation.shape, loadings.shape[1]))
    z[:, :, 0] = mean + np.sqrt(variance) * z[:, :, 0]
    explained = loadings[:, :1] ** 2 * variance + (loadings[:, 1:] ** 2).sum(axis=1, keepdims=True)
    error = np.sqrt(np.maximum(total - explained, 0)) * rng.standard_normal(deviation.shape)
    gap = (deviation - np.einsum("dca,da->dc", z, loadings) - error) / total
    z[:, :, 0] += loadings[:, :1] * variance * gap
    z[:, :, 1:] += loadings[:, None, 1:] * gap[:, :, None]
    return z
