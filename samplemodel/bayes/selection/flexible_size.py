"""Cluster effects as a shrunken spline in log size, with no law for the sizes themselves."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from samplemodel.bayes import statistics
from samplemodel.bayes.draws import Clusters, Draws
from samplemodel.bayes.lazy import Tensor, pt
from samplemodel.bayes.population import Guide
from samplemodel.bayes.priors import Parameter, Printed, Prior
from samplemodel.bayes.scope import Scope
from samplemodel.bayes.selection.base import ClusterSelection, Law
from samplemodel.bayes.selection.sizes import Sizes
from samplemodel.bayes.statistics import ClusterReplicates, Statistic
from samplemodel.core.arrays import Array, blocks, independent_columns, weighted_least_squares
from samplemodel.core.errors import InputError, listing
from samplemodel.survey.sample import Sample

_WAVES = 8
# Most unsampled clusters are smaller than nearly all sampled ones, so a chance trend is costly. Heavy-tailed priors,
# here in standard deviations of the effects, shrink a weak trend or bend hard and leave a clear one alone.
_SLOPE_SCALE, _BEND_SCALE = 0.05, 0.25
_GIVEN = " given size"


@dataclass(repr=False)
class FlexibleSize(ClusterSelection):
    """Clusters drawn by size, whatever the sizes' distribution and however the effects depend on them.

    Given its size a cluster's selection is ignorable, so the model is fitted given size. Population parameters then
    come from averaging over sizes by a weighted Bayesian bootstrap. See docs/methods/sample-model.md.

    Parameters
    ----------
    size
        The column of size measures. With None the inclusion probability is the size.
    """

    size: str | None = None

    description: ClassVar[str] = "a smooth curve for the cluster effect given the size measure"

    def columns(self) -> list[str]:
        return [self.size] if self.size else []

    def observes(self) -> tuple[str, ...]:
        return ()

    @property
    def measures(self) -> Sizes:
        return self.sizes

    @property
    def conditions_on_size(self) -> bool:
        return True

    @staticmethod
    def lacking_terms(sample: Sample) -> list[str]:
        """The random terms that have no fixed one to absorb their curve's mean."""
        fixed = (*sample.terms, *["Intercept"] * sample.family.absorbs_intercept)
        return [term for term in sample.clusters.terms if term not in fixed]

    def prepare(self, guide: Guide) -> None:
        sample = self.sample
        if absent := self.lacking_terms(sample):
            raise InputError(f"FlexibleSize needs each random term among the fixed ones too. Add {listing(absent)}.")
        self.sizes = Sizes.read(sample, self.size, "FlexibleSize")
        self.notes += self.sizes.notes
        basis = self._basis(self.sizes.log_size)
        self._mean = basis.mean(axis=0)
        self.data = {"size_line": basis[:, 0] - self._mean[0], "size_waves": basis[:, 1:] - self._mean[1:]}
        for a, sd in enumerate(guide.effect_sd):
            self.parameters += [
                Parameter(
                    f"size_slope{a}",
                    Prior("Cauchy", alpha=0, beta=_SLOPE_SCALE * sd),
                    statistics.correlation(basis[:, 0], guide.effects[:, a]) * sd,
                ),
                Parameter(
                    f"size_wave{a}", Prior("StudentT", nu=5, mu=0, sigma=_BEND_SCALE * sd), np.zeros(basis.shape[1] - 1)
                ),
            ]
        self.conjugate = True

    def _basis(self, log_size: Array) -> Array:
        """A line, and the leading eigenfunctions of a cubic smoothing spline's prior. Flat beyond the sampled range.

        Where certainty hides the size, the certain clusters get a step of their own.
        """
        seen = self.sizes.log_size
        x = (np.clip(log_size, seen.min(), seen.max()) - seen.min()) / np.ptp(seen)
        order = np.arange(1, _WAVES + 1)
        columns = [x * np.ptp(seen) / seen.std(), *(np.sin(np.pi * np.outer(order, x)) / order[:, None] ** 2)]
        return np.column_stack([*columns, *([x >= 1 - 1e-9] if self.sizes.censored.any() else [])])

    def shift(self, scope: Scope) -> list[Tensor]:
        return [
            scope["size_line"] * scope[f"size_slope{a}"] + pt.dot(scope["size_waves"], scope[f"size_wave{a}"])
            for a in range(len(scope.factor))
        ]

    def log_density(self, scope: Scope) -> Tensor:
        return pt.zeros_like(scope["size_line"])

    def _curve_names(self, term: str) -> list[str]:
        return [f"size curve of {term}: {k}" for k in range(len(self._mean))]

    def _centring_terms(self, term: str) -> list[str]:
        """The fixed terms that absorb the population mean of this effect's curve."""
        sample = self.sample
        cluster_level = [name for name, constant in zip(sample.terms, sample.cluster_columns, strict=True) if constant]
        return ["Intercept"] * sample.family.absorbs_intercept + cluster_level if term == "Intercept" else [term]

    def conditioned(self) -> list[str]:
        level, cuts = self.sample.clusters, self.sample.parameter_table.named("cut")
        return [*(name for term in level.terms for name in self._centring_terms(term)), *cuts, *level.parameters]

    def _centring_matrix(self, term: str, clusters: Clusters) -> Array:
        ones, terms = np.ones((len(clusters), 1)), clusters.X[:, self.sample.cluster_columns]
        if term != "Intercept":
            return ones
        return np.hstack([ones, terms]) if self.sample.family.absorbs_intercept else terms

    def printed(self) -> dict[str, Printed]:
        """The curves. What is "due to size" comes from a bootstrap, and has no prior of its own."""
        found: dict[str, Printed] = {}
        for a, term in enumerate(self.sample.clusters.terms):
            line, *waves = self._curve_names(term)
            found |= {line: Printed(f"size_slope{a}")}
            found |= {name: Printed(f"size_wave{a}", k) for k, name in enumerate(waves)}
        return found

    def printed_values(self, scope: Scope) -> dict[str, tuple[Tensor, Tensor]]:
        basis, terms = scope["effect_basis"], self.sample.clusters.terms
        standard = [pt.concatenate([scope[f"size_slope{b}"][None], scope[f"size_wave{b}"]]) for b in range(len(terms))]
        curves = [sum(basis[a, b] * curve for b, curve in enumerate(standard)) for a in range(len(terms))]
        return {
            name: (pt.as_tensor(curve)[k], 0.0)
            for term, curve in zip(terms, curves, strict=True)
            for k, name in enumerate(self._curve_names(term))
        }

    def report(self, sampled: Mapping[str, Array], draws: Draws, rng: np.random.Generator) -> dict[str, Array]:
        """The curve, the variances given size, and one Bayesian bootstrap of the population for each draw."""
        level, here = self.sample.clusters, Clusters.of(self.sample)
        basis = self.population.effect_basis * self.population.scale
        standard = [
            np.column_stack(
                [
                    sampled[f"size_slope{a}"],
                    sampled[f"size_wave{a}"],
                ]
            )
            for a in range(len(basis))
        ]
        curves = np.einsum("ab,bdk->adk", basis, np.array(standard))
        spline = self._basis(self.sizes.log_size) - self._mean
        centring = [np.empty((len(draws), len(self._centring_terms(term)))) for term in level.terms]
        spread = np.empty((len(level.entries), len(draws)))
        for block in blocks(len(draws), 2_000_000 // len(level)):
            weight = rng.standard_exponential((block.stop - block.start, len(level))) * self.sizes.population_weight
            weight /= weight.sum(axis=1, keepdims=True)
            left = []
            for a, term in enumerate(level.terms):
                W, values = self._centring_matrix(term, here), curves[a, block] @ spline.T
                gram = (weight @ (W[:, :, None] * W[:, None, :]).reshape(len(W), -1)).reshape(-1, *2 * W.shape[1:])
                centring[a][block] = np.linalg.solve(gram, ((weight * values) @ W)[:, :, None])[:, :, 0]
                left.append(values - centring[a][block] @ W.T)
            spread[:, block] = [(weight * left[a] * left[b]).sum(axis=1) for a, b in level.entries]
        reported = {name + _GIVEN: draws.values[name] for name in level.parameters}
        reported |= {f"{name} due to size": values for name, values in zip(level.parameters, spread, strict=True)}
        for a, term in enumerate(level.terms):
            reported |= dict(zip(self._curve_names(term), curves[a].T, strict=True))
            names = [f"{name} due to size" for name in self._centring_terms(term)]
            reported |= dict(zip(names, centring[a].T, strict=True))
        return reported

    def _absorbed(self, draws: Draws, term: str, clusters: Clusters) -> Array:
        names = [f"{name} due to size" for name in self._centring_terms(term)]
        return draws.stack(names) @ self._centring_matrix(term, clusters).T

    def to_population(self, draws: Draws) -> Draws:
        values = draws.values | self._moved(draws.values, lambda name: draws.values.get(f"{name} due to size", 0))
        for block in blocks(len(draws), 2_000_000 // len(self.sample.clusters)):
            for a, term in enumerate(self.sample.clusters.terms):
                draws.effects[block, :, a] -= self._absorbed(draws.take(block), term, Clusters.of(self.sample))
        return replace(draws, values=values)

    def _moved(self, values: Mapping[str, Any], due: Callable[[str], Any]) -> dict[str, Any]:
        """The population's parameters plus their parts `due` to size. Cuts move against the intercept."""
        table = self.sample.parameter_table
        return {e.name: values[e.name] + (-due("Intercept") if e.kind == "cut" else due(e.name)) for e in table}

    def population_values(self, draws: Draws) -> dict[str, float]:
        """A mean curve spreads less than the curves do on average, so the parameters are worked out from it."""
        level, weight = self.sample.clusters, self.sizes.population_weight
        clusters = replace(Clusters.of(self.sample), log_size=self.sizes.log_size)
        curve = self._curve(draws, clusters)[0]
        shifts: dict[str, float] = {}
        for a, term in enumerate(level.terms):
            W = self._centring_matrix(term, clusters)
            shift = weighted_least_squares(W, curve[:, a], weight)
            curve[:, a] -= W @ shift
            shifts |= dict(zip(self._centring_terms(term), shift, strict=True))
        found = self._moved({name: v[0] for name, v in draws.values.items()}, lambda name: shifts.get(name, 0))
        for (a, b), name in zip(level.entries, level.parameters, strict=True):
            found[name] = draws.values[name + _GIVEN][0] + np.average(curve[:, a] * curve[:, b], weights=weight)
        return {name: float(value) for name, value in found.items()}

    def _curve(self, draws: Draws, clusters: Clusters) -> Array:
        """E[effects | size], about the population regression."""
        spline = self._basis(clusters.log_size) - self._mean
        return np.dstack(
            [
                draws.stack(self._curve_names(term)) @ spline.T - self._absorbed(draws, term, clusters)
                for term in self.sample.clusters.terms
            ]
        )

    @property
    def _area_weight(self) -> Array:
        return self.sizes.population_weight / self.sizes.weight

    def frame_sizes(self, frame: pd.DataFrame) -> Array | None:
        return self.sizes.from_frame(frame)

    def simulate(self, draws: Draws, clusters: Clusters, law: Law, rng: np.random.Generator) -> tuple[Array, Array]:
        """A cluster of unknown size borrows that of a sampled one, in its stratum if that is known.

        Donors have the weight w, or w - 1 for an unsampled cluster.
        Replicates of the sample keep their own sizes, on which the model conditions.
        """
        here = replace(Clusters.of(self.sample), log_size=self.sizes.log_size)
        clusters = here if law == "sampled" else clusters
        unknown = np.isnan(clusters.log_size)
        log_size = np.tile(clusters.log_size, (len(draws), 1))
        effects = draws.new_effects(len(clusters), rng, _GIVEN)
        effects[:, ~unknown] += self._curve(draws, clusters.take(~unknown))
        if unknown.any():
            chance = self.sizes.outside_weight(clusters.log_rate) if law == "unsampled" else self.sizes.weight
            stratum, donor = clusters.stratum[unknown], np.empty((len(draws), unknown.sum()), dtype=int)
            for code in np.unique(stratum):
                offered = chance * (here.stratum == code) if code >= 0 else chance * self._area_weight
                takers = stratum == code
                donor[:, takers] = rng.choice(len(here), (len(draws), takers.sum()), p=offered / offered.sum())
            effects[:, unknown] += np.take_along_axis(self._curve(draws, here), donor[:, :, None], axis=1)
            log_size[:, unknown] = here.log_size[donor]
        return effects, log_size

    def checks(self, replicates: ClusterReplicates, rng: np.random.Generator) -> list[Statistic]:
        log_size, root = self.sizes.log_size, np.sqrt(replicates.precision)
        W = np.column_stack([Clusters.of(self.sample).X[:, self.sample.cluster_columns], self._basis(log_size)[:, :3]])
        W = W[:, independent_columns(W)] * root[:, None]
        seen, again = (
            statistics.correlation(np.abs(statistics.residuals(estimate * root, W)), log_size)
            for estimate in (replicates.estimate, replicates.replicated_estimate)
        )
        advice = (
            "Clusters of different sizes differ in spread, so the between-cluster variance and prediction intervals "
            "are too small for some. Transform the outcome, and report the calibrated answer."
        )
        return [Statistic("size spread", "correlation of absolute effects with log size", seen, again, advice)]
