"""Adaptive Gauss-Hermite quadrature over each cluster's innovations, at one value θ of the model's coordinates."""

from dataclasses import dataclass

import numpy as np

from samplemodel.bayes.engine.program import Program
from samplemodel.core.arrays import Array, blocks, normal_nodes

_BLOCK_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class Integral:
    """c, the log of the integral over the density at the central node, and the conditional law of the innovations.

    `mean` is (terms, clusters), and `factor` (clusters, terms, terms) the Cholesky factor of their covariance. Taking
    the nodes' normal law for the conditional one moves no cluster's moments by more than `misfit` standard deviations.
    """

    log_ratio: float
    mean: Array
    factor: Array
    misfit: float


def with_innovations(theta: Array, factor: Array, nodes: Array) -> Array:
    """Copies of θ whose innovations are moved by `factor` times each of the nodes (nodes, terms, clusters or 1)."""
    (count, terms, _), points = factor.shape, np.broadcast_to(theta, (len(nodes), theta.shape[-1])).copy()
    innovations = points[:, -terms * count :].reshape(-1, terms, count)
    for a in range(terms):
        for b in range(a + 1):
            innovations[:, a] += factor[:, a, b] * nodes[:, b]
    return points


def at_nodes(program: Program, theta: Array, factor: Array, nodes: Array) -> tuple[Array, dict[str, Array]]:
    """Each cluster's log density at each node, apart from terms free of the innovations; and the graph's outputs."""
    points = with_innovations(theta, factor, nodes)
    outputs, innovations = program.outputs(points), points[:, program.shared :].reshape(len(nodes), -1, len(factor))
    return outputs["cluster_terms"] - (innovations**2).sum(axis=1) / 2, outputs


def integrate(program: Program, theta: Array, factor: Array, points: int) -> Integral:
    """Nodes are centred at θ's innovations. `points` is odd, so that the middle node is that centre."""
    count, terms, _ = factor.shape
    nodes, weights = normal_nodes(points, terms)
    parts = blocks(len(nodes), _BLOCK_CELLS // len(theta))
    log_mass = np.vstack([at_nodes(program, theta, factor, nodes[part, :, None])[0] for part in parts])
    log_mass += (np.log(weights) + (nodes**2).sum(axis=1) / 2)[:, None] - log_mass[len(nodes) // 2]
    largest = log_mass.max(axis=0)
    mass = np.exp(log_mass - largest)
    total = mass.sum(axis=0)

    mean = (nodes.T @ mass / total).T
    products = (nodes[:, :, None] * nodes[:, None, :]).reshape(len(nodes), -1)
    covariance = (products.T @ mass / total).T.reshape(factor.shape) - mean[:, :, None] * mean[:, None, :]
    # Where the rule is still too wide for a cluster, all its mass falls on one node.
    collapsed = np.linalg.det(covariance) < 0.1
    spread = np.linalg.cholesky(covariance + 1e-3 * np.eye(terms) * collapsed[:, None, None])
    centre = theta[program.shared :].reshape(terms, count)
    misfit = np.sqrt(max(np.max((1 / weights) @ (mass / total) ** 2) - 1, 0))
    log_ratio = (largest + np.log(total)).sum()
    return Integral(log_ratio, centre + np.einsum("iab,ib->ai", factor, mean), factor @ spread, float(misfit))


def marginal_gradient(program: Program, theta: Array, integral: Integral) -> Array:
    """The joint gradient in the shared parameters, averaged over points with the innovations' mean and covariance."""
    terms = len(integral.mean)
    nodes = np.vstack([np.eye(terms), -np.eye(terms)])[:, :, None] * terms**0.5
    points = with_innovations(np.r_[theta[: program.shared], integral.mean.ravel()], integral.factor, nodes)
    return np.mean([program.density(point)[1][: program.shared] for point in points], axis=0)


def better_guide(program: Program, theta: Array, integral: Integral) -> dict[str, Array]:
    """The guide's moments at which the innovations would be standard normal at θ, for `Specification.with_data`.

    The graph writes the effects as μ + S ξ, from a quadratic that stands for each cluster's outcomes. That quadratic
    gains what lies between the law N(μ, S S') and the true one. The graph then follows θ however far from linear.
    """
    spec, (count, terms, _) = program.spec, integral.factor.shape
    origin, nodes = np.r_[theta[: program.shared], np.zeros(count * terms)], np.eye(terms + 1, terms, -1)[:, :, None]
    outputs = program.outputs(with_innovations(origin, np.tile(np.eye(terms), (count, 1, 1)), nodes), terms=False)
    effects = np.linalg.solve(spec.data["effect_basis"], outputs["effects"].reshape(-1, terms, count)).transpose(
        2, 1, 0
    )
    mean, root = effects[:, :, :1], effects[:, :, 1:] - effects[:, :, :1]
    before, after = (np.linalg.inv(each @ each.transpose(0, 2, 1)) for each in (root, root @ integral.factor))
    variance = outputs["variance"][0, -1] / spec.population.scale**2 if spec.sample.family.linear else 1.0
    slope = variance * (after @ (mean + root @ integral.mean.T[:, :, None]) - before @ mean)[:, :, 0]

    names = [[f"guide_zz{max(a, b)}_{min(a, b)}" for b in range(terms)] for a in range(terms)]
    old = np.transpose([[spec.data[name] for name in row] for row in names])
    # Where the effects' own law is not normal, the difference need not be one that outcomes could make.
    usable = np.linalg.eigvalsh(new := old + variance * (after - before))[:, 0] >= 0
    found = {names[a][b]: np.where(usable, new[:, a, b], old[:, a, b]) for a, b in np.ndindex(terms, terms)}
    for a in range(terms):
        moments = found[f"guide_zx{a}"] = spec.data[f"guide_zx{a}"].copy()
        moments[:, -1] += usable * slope[:, a]
    return found
