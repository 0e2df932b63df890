"""Each top-level cluster's log-likelihood at each draw, and from it the cluster's influence on the posterior.

What belongs to one cluster alone is integrated out: its effects and, if certainty hides it, its size. Clusters are
independent given the shared parameters, so one evaluation of the density serves a quadrature node of all of them.
With three levels the areas' effects are integrated out in an outer loop. The innovations of an area's size offset stay
at their draws, on which its log-likelihood hardly depends.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from samplemodel.bayes.engine.marginal import FEWEST_CLUSTERS
from samplemodel.bayes.engine.program import Program
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array, blocks, group_products, group_starts, group_sum, normal_nodes

_BLOCK_CELLS = 2_000_000
_SIZE_POINTS = 8
# Evaluations of the density that influence values may take, and the fewest and most draws over which to spread them.
_EVALUATIONS, _FEWEST_DRAWS, _MOST_DRAWS = 16_000, 400, 4000
# Where slopes serve instead, their error falls with draws times clusters. They take this many, and more draws than
# parameters by this factor.
_SLOPE_CELLS, _DRAWS_A_SLOPE = 150_000, 4


@dataclass(frozen=True, eq=False)
class _Rule:
    """Quadrature over some `columns` of the sampler's point, which belong to the clusters of the level at `position`.

    A node has their values, and log weights by cluster.
    """

    position: int
    columns: slice
    nodes: list[tuple[Array, Array | float]]


def has_latent_sizes(spec: Specification) -> bool:
    return any(f"{tier.prefix}size_excess" == parameter.name for tier in spec.tiers for parameter in spec.parameters)


def by_top_level(spec: Specification, values: Array) -> Array:
    """Sums over the lowest clusters of each top-level one, along the last axis."""
    levels = spec.sample.levels
    return values if len(levels) == 1 else group_sum(values, group_starts(levels[0].parent), axis=1)


def _effect_rule(spec: Specification, position: int, start: int, precise: bool) -> _Rule:
    """The innovations are nearly standard normal. In a conjugate model the density does not depend on them at all."""
    level, nested = spec.sample.levels[position], len(spec.sample.levels) > 1
    terms = len(level.terms)
    points = {1: 7}.get(terms, 5) if precise and not nested else {1: 5 - 2 * position, 2: 4 - position}.get(terms, 3)
    nodes, weights = normal_nodes(1 if spec.conjugate else points, terms)
    pairs = [(np.repeat(node, len(level)), np.log(weight)) for node, weight in zip(nodes, weights, strict=True)]
    return _Rule(position, slice(start, start + terms * len(level)), pairs)


def _size_rules(spec: Specification, position: int, shared: Array) -> list[_Rule]:
    """Gauss-Legendre nodes for how far a log size exceeds the certainty bound, up to beyond its largest draw."""
    names, prefix = [parameter.name for parameter in spec.parameters], spec.tiers[position].prefix
    if f"{prefix}size_excess" not in names:
        return []
    ends = np.cumsum([0, *(parameter.initial.size for parameter in spec.parameters)])
    columns = slice(*ends[names.index(f"{prefix}size_excess") :][:2])
    reach = 1.25 * np.exp(shared[:, columns].max(axis=0))
    nodes: list[tuple[Array, Array | float]] = []
    for node, weight in zip(*np.polynomial.legendre.leggauss(_SIZE_POINTS), strict=True):
        log_weight = np.zeros(len(spec.sample.levels[position]))
        log_weight[spec.data[f"{prefix}size_censored"]] = np.log(reach)
        nodes.append((np.log(reach * (node + 1) / 2), log_weight + np.log(weight / 2)))
    return [_Rule(position, columns, nodes)]


def _rules(spec: Specification, shared: Array, precise: bool) -> list[_Rule]:
    """Within areas a certain cluster's latent size stays at its draw, as it moves its neighbours' offset too."""
    rules, start, top = [], shared.shape[1], len(spec.sample.levels) - 1
    for position in range(top + 1):
        rules.append(_effect_rule(spec, position, start, precise))
        start = rules[-1].columns.stop
    if (owner := spec.sample.spread_position) is not None:
        count = len(spec.sample.levels[owner])
        nodes = [
            (np.repeat(node, count), np.log(w)) for node, w in zip(*normal_nodes(5 if precise else 3), strict=True)
        ]
        rules.append(_Rule(owner, slice(start, start + count), nodes))
    return [*rules, *_size_rules(spec, top, shared)]


def _integrate(spec: Specification, shared: Array, rules: list[_Rule], backend: str) -> Array:
    program, levels = Program(spec, backend=backend), spec.sample.levels
    total = np.empty((len(shared), len(levels[-1])))

    def integrated(points: Array, position: int) -> tuple[Array, Mapping[str, Array]]:
        """The log-likelihood of each cluster at `position`, given what the levels above have put in `points`."""
        found, level_rules = np.array(-np.inf), [rule for rule in rules if rule.position == position]
        for chosen in itertools.product(*(rule.nodes for rule in level_rules)):
            for rule, (values, _) in zip(level_rules, chosen, strict=True):
                points[:, rule.columns] = values
            if position:
                below, outputs = integrated(points, position - 1)
                terms = by_top_level(spec, below)
            else:
                outputs = program.outputs(points)
                terms = outputs["cluster_terms"]
            found = np.logaddexp(found, terms + sum(log_weight for _, log_weight in chosen))
        return found, outputs

    for block in blocks(len(total), _BLOCK_CELLS // spec.latent.initial.size):
        points = np.hstack([shared[block], np.zeros((len(shared[block]), spec.latent.initial.size))])
        total[block], outputs = integrated(points, len(levels) - 1)
        squares = np.zeros((len(points), len(levels[0])))
        subtract_squares(spec, outputs, squares)
        total[block] += by_top_level(spec, squares)
    return total


def _node_count(rules: list[_Rule]) -> int:
    return int(np.prod([len(rule.nodes) for rule in rules]))


def log_likelihood(
    spec: Specification, shared: Array, most_work: float = np.inf, backend: str = "auto"
) -> Array | None:
    """As (draws, clusters), at the sampler's coordinates `shared`; None if nodes × draws × rows exceed `most_work`."""
    rules = _rules(spec, shared, precise=True)
    if _node_count(rules) * len(shared) * len(spec.sample) > most_work:
        return None
    return _integrate(spec, shared, rules, backend)


def influence(
    spec: Specification, values: Array, known: Array | None, shared: Array | None, backend: str = "auto"
) -> Array | None:
    """How much each cluster moves each posterior mean: the posterior covariance with its log-likelihood.

    `values` is (draws, parameters), and the result (clusters, parameters). The log-likelihood is the `known` one, or is
    computed from `shared` at evenly spaced draws. With neither, the result is None.
    """
    if known is None:
        if shared is None:
            return None
        rules = _rules(spec, shared, precise=False)
        count = min(len(shared), int(np.clip(_EVALUATIONS // _node_count(rules), _FEWEST_DRAWS, _MOST_DRAWS)))
        clusters = len(spec.sample.levels[-1])
        wanted = max(_SLOPE_CELLS // clusters, _DRAWS_A_SLOPE * values.shape[1])
        by_slopes = clusters >= FEWEST_CLUSTERS and wanted < count
        count = wanted if by_slopes else count
        kept = np.arange(count) * len(shared) // count
        if by_slopes:
            return _by_slopes(values, kept, _integrate(spec, shared[kept], rules, backend))
        values, known = values[kept], _integrate(spec, shared[kept], rules, backend)
    centred = (values - values.mean(axis=0)) / (len(values) - 1)
    parts = [known[:, block] for block in blocks(known.shape[1], _BLOCK_CELLS // len(known))]
    return np.vstack([(part - part.mean(axis=0, dtype=float)).T @ centred for part in parts])


def _by_slopes(values: Array, kept: Array, log_likelihood: Array) -> Array:
    """Among many clusters the posterior is so narrow that each one's log-likelihood is nearly linear in the `values`.

    A regression at a few `kept` draws then finds its slopes almost without error, and all draws give the covariance.
    """
    centred = values - values.mean(axis=0)
    standard = centred / np.maximum(centred.std(axis=0), 1e-300)
    slopes = np.linalg.pinv(standard[kept] - standard[kept].mean(axis=0), 1e-6) @ (
        log_likelihood - log_likelihood.mean(axis=0)
    )
    return slopes.T @ (standard.T @ centred) / (len(values) - 1)


def subtract_squares(spec: Specification, outputs: Mapping[str, Array], total: Array) -> None:
    """Give each cluster its share of the sums of squares that the graph pools."""
    level = spec.sample.clusters
    ends = np.r_[level.starts, len(spec.sample)]
    for name, matrix in spec.squares.items():
        vectors = outputs[f"squares_{name}"]
        for block in blocks(len(level), _BLOCK_CELLS // max(len(total), matrix.shape[1] ** 2)):
            rows, starts = matrix[ends[block.start] : ends[block.stop]], level.starts[block] - ends[block.start]
            squares = group_products(rows, rows, np.full(len(rows), 0.5), starts).reshape(len(starts), -1)
            for draws in blocks(len(total), _BLOCK_CELLS // squares.shape[1]):
                pairs = vectors[draws, :, None] * vectors[draws, None, :]
                total[draws, block] -= pairs.reshape(len(pairs), -1) @ squares.T
