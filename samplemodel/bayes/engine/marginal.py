"""Integrates the cluster effects out of a large survey's posterior, so that NUTS moves only the shared parameters.

Adaptive Gauss-Hermite quadrature gives the marginal density, at the price of a pass over the rows for each node. But
its log is the joint density at the central node plus a term c(x) that is small and smooth, and with many clusters the
posterior is so narrow that c is a quadratic there. So c is measured around the mode, and each gradient then takes one
pass. With very many the whole log density is a quadratic, and a gradient takes none. A finer quadrature checks the
result, before sampling and again at the draws.

With the log posterior p(θ) + Σ t(θ, ξ) over the clusters' standardised effects ξ, whose conditional mean is m(θ) and
whose covariance is L L', the nodes z and weights w give

    log posterior(θ) = p(θ) + Σ t(θ, m) + c(θ),    c(θ) = Σ log Σ w exp[t(θ, m + L z) - t(θ, m) + z'z / 2].

With N clusters the posterior is about 1/√N wide, so the cubic part of c is of order 1/√N. A variance near zero stays
wide, and is the usual reason for a failed check.
"""

from dataclasses import dataclass, replace

import numpy as np

from samplemodel.bayes.engine.affine import Affine
from samplemodel.bayes.engine.laplace import whitening
from samplemodel.bayes.engine.layout import DRAWN
from samplemodel.bayes.engine.program import Program
from samplemodel.bayes.engine.quadrature import at_nodes, better_guide, integrate, marginal_gradient, with_innovations
from samplemodel.core.arrays import Array
from samplemodel.core.machine import on_threads

# The largest standard deviation of the log density's error. To first order, it bounds the shift of any posterior mean,
# in that quantity's posterior standard deviations.
TOLERANCE = 0.05
# With fewer clusters, NUTS needs hardly more steps for their effects.
FEWEST_CLUSTERS = 200
# For each number of random terms, the points on each axis of the working rule and of the rule that checks it. Fewer
# serve where every cluster's conditional law is all but normal.
_POINTS, _NORMAL_POINTS = {1: (9, 15), 2: (7, 9), 3: (5, 7)}, (3, 5)
_CHECKS_BEFORE, _CHECKS_AFTER = 16, 48
# Differences over this many standard deviations fit a quadratic best under a normal law.
_STEP = 3**0.5


@dataclass(frozen=True, eq=False)
class Marginal:
    """`affine` keeps the innovations at their conditional means, and adds the quadratic. `factor` is their spread.

    `points` are those of the rule that checks it. `is_normal` says that a check found that spread to be all there is.
    """

    program: Program
    affine: Affine
    factor: Array
    points: int
    cores: int
    is_normal: bool = False

    def measure(self, points: Array) -> Array:
        """At these rows of x: c by the finer rule, the joint log density, and the effects' misfit, as rows."""

        def at(x: Array) -> tuple[float, float, float]:
            integral = integrate(self.program, theta := self.affine.to_model(x), self.factor, self.points)
            return integral.log_ratio, self.program.density(theta)[0], integral.misfit

        return np.transpose(on_threads(at, list(points), self.cores))

    def error(self, points: Array, measured: Array) -> float:
        """The standard deviation, over these rows of x, of the gap between the sampled density and the finer rule's."""
        exact = measured[0] + (0 if self.affine.with_model else measured[1])
        return float(np.std(exact - [self.affine.correction(x) for x in points], ddof=1))

    def checked(self, chains: list[Array]) -> tuple["Marginal", float]:
        """With what evenly spaced draws of every chain show of the effects; and the error there."""
        draws = np.concatenate(chains)
        points = self._to_sampler(draws[np.linspace(0, len(draws) - 1, _CHECKS_AFTER).astype(int)])
        try:
            with np.errstate(all="ignore"):
                measured = self.measure(points)
        except np.linalg.LinAlgError:
            return self, np.inf
        return replace(self, is_normal=np.sqrt(np.mean(measured[2] ** 2)) <= TOLERANCE), self.error(points, measured)

    def _to_sampler(self, shared: Array) -> Array:
        count = self.program.shared
        return np.linalg.solve(self.affine.columns[:, :count].T, (shared - self.affine.centre[:count]).T).T

    def outputs(self, shared: Array, residuals: Array, rng: np.random.Generator) -> dict[str, Array]:
        """The graph's outputs at consecutive draws of a chain, with effects from their conditional law.

        Unless that is normal, each cluster takes a Metropolis step at each draw, whose proposal is the normal law that
        places the nodes. `residuals` is the chains' state, (terms, clusters) in that law's standard units, and is
        updated in place.
        """
        centres, found = self.affine.centre + self._to_sampler(shared) @ self.affine.columns, []
        if self.is_normal:
            nodes = rng.standard_normal((len(shared), *residuals.shape))
            return self.program.outputs(with_innovations(centres, self.factor, nodes), terms=False)
        for centre in centres:
            states = np.stack([residuals, rng.standard_normal(residuals.shape)])
            log_density, outputs = at_nodes(self.program, centre, self.factor, states)
            held, proposed = log_density + (states**2).sum(axis=1) / 2
            moves = proposed - held > -rng.standard_exponential(len(held))
            residuals[:] = np.where(moves, states[1], states[0])
            effects = outputs["effects"].reshape(states.shape)
            outputs = {name: values[0] for name, values in outputs.items() if name in DRAWN}
            found.append(outputs | {"effects": np.where(moves, effects[1], effects[0]).ravel()})
        return {name: np.array([outputs[name] for outputs in found]) for name in found[0]}


def _with_better_guide(program: Program, joint: Affine, terms: int) -> tuple[Program, Array]:
    """The same posterior in innovations that are nearly standard normal; and the joint mode's shared part in it."""
    shared, theta = program.shared, joint.centre
    factor = joint.diagonal[shared:].reshape(terms, -1).T[:, :, None] * np.eye(terms)
    for _ in range(2):
        integral = integrate(program, theta, factor, _POINTS[terms][0])
        theta, factor = np.r_[theta[:shared], integral.mean.ravel()], integral.factor
    if program.spec.spread is not None:
        return program, theta
    spec = program.spec.with_data(better_guide(program, theta, integral))
    return Program(spec, backend=program.backend.name), np.r_[theta[:shared], np.zeros(program.size - shared)]


def _find_mode(program: Program, theta: Array, terms: int) -> tuple[Affine, Array, float] | None:
    """Newton steps to the marginal mode, while the nodes adapt to each cluster. The last result is their misfit."""
    shared, factor = program.shared, np.tile(np.eye(terms), (len(program.spec.sample.clusters), 1, 1))
    for attempt in range(10):
        integral = integrate(program, theta, factor, _POINTS[terms][0])
        theta, factor = np.r_[theta[:shared], integral.mean.ravel()], integral.factor
        affine = whitening(program, theta, program.density(theta)[1])
        step = affine.columns[:, :shared] @ marginal_gradient(program, theta, integral)
        if attempt and np.linalg.norm(step) < 0.25:
            return replace(affine, diagonal=np.zeros(program.size)), factor, integral.misfit
        theta = theta + step @ affine.columns
    return None


def _fit_quadratics(marginal: Marginal, points: int) -> list[Affine]:
    """For the whole log density, and for c alone.

    Central differences along each axis of x give the slope, and those of the gradient give the curvature.
    """
    program, affine, shared = marginal.program, marginal.affine, marginal.program.shared

    def measure(x: Array) -> Array:
        theta = affine.to_model(x)
        integral, (joint, slope) = integrate(program, theta, marginal.factor, points), program.density(theta)
        whole = np.r_[
            joint + integral.log_ratio, affine.columns[:, :shared] @ marginal_gradient(program, theta, integral)
        ]
        return np.array([whole, whole - np.r_[joint, affine.columns @ slope]])

    ends = np.array(on_threads(measure, [*_STEP * np.eye(shared), *-_STEP * np.eye(shared)], marginal.cores))
    differences = ((ends[:shared] - ends[shared:]) / (2 * _STEP)).transpose(1, 0, 2)
    return [
        replace(affine, slope=each[:, 0].copy(), curvature=(each[:, 1:] + each[:, 1:].T) / 2, with_model=with_model)
        for each, with_model in zip(differences, (False, True), strict=True)
    ]


def worthwhile(program: Program, iterations: int) -> bool:
    """Whether there are many independent clusters, and preparing costs less than the steps that it saves."""
    clusters = program.spec.sample.clusters
    terms = len(clusters.terms)
    if program.size - program.shared != terms * len(clusters) or len(program.spec.sample.levels) > 1:
        return False
    if len(clusters) < FEWEST_CLUSTERS or terms not in _POINTS:
        return False
    working, fine = (points**terms for points in _POINTS[terms])
    passes = 2 * program.shared * (working + 2 * terms + 1) + (_CHECKS_BEFORE + _CHECKS_AFTER) * fine
    return passes < 5 * iterations


def integrate_out(program: Program, joint: Affine, cores: int = 1) -> list[Marginal]:
    """From the whitening at the joint mode: those that are accurate where the posterior should lie, quickest first."""
    terms = len(program.spec.sample.clusters.terms)
    with np.errstate(all="ignore"):
        try:
            program, theta = _with_better_guide(program, joint, terms)
            if (mode := _find_mode(program, theta, terms)) is None:
                return []
            affine, factor, misfit = mode
            working, fine = _NORMAL_POINTS if misfit <= TOLERANCE else _POINTS[terms]
            marginal = Marginal(program, affine, factor, fine, cores)
            found = [replace(marginal, affine=each) for each in _fit_quadratics(marginal, working)]
            measured = marginal.measure(
                trial := np.random.default_rng(0).standard_normal((_CHECKS_BEFORE, program.shared))
            )
        except np.linalg.LinAlgError:
            return []
    return [each for each in found if each.error(trial, measured) <= TOLERANCE]
