"""Turns the sampler's coordinates into draws of the parameters that are reported, and of the clusters' effects."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from samplemodel.bayes import pointwise
from samplemodel.bayes.draws import Draws, shape_name
from samplemodel.bayes.engine.marginal import Marginal
from samplemodel.bayes.engine.native_backend import MOST_THREADS
from samplemodel.bayes.engine.program import Program
from samplemodel.bayes.posterior import Posterior
from samplemodel.bayes.selection.base import ClusterSelection
from samplemodel.bayes.specification import Specification
from samplemodel.bayes.spread import SCALE, TERMS
from samplemodel.bayes.tier import Stage
from samplemodel.core.arrays import Array, blocks
from samplemodel.core.errors import InputError, listing
from samplemodel.population.transforms import POWER

_BLOCK_CELLS = 500_000
_SINGLE_PRECISION_FROM = 10_000_000


def name_draws(
    program: Program,
    chains: list[Array],
    statistics: dict[str, Array],
    rng: np.random.Generator,
    marginal: Marginal | None = None,
    cores: int = 1,
) -> Posterior:
    """Each of the `chains` has a row for each draw. Effects that were integrated out are drawn here: exactly in a
    conjugate model, or else by the `marginal`.
    """
    shared = np.concatenate([chain[:, : program.shared] for chain in chains])
    table, effects, log_likelihood = _evaluate(program, chains, rng, marginal, cores)
    draws = name_parameters(program.spec, shared, table, effects, rng)
    return Posterior(program.spec, draws, statistics, log_likelihood, shared, source=program.source)


def name_parameters(
    spec: Specification, shared: Array, table: Array, effects: list[Array], rng: np.random.Generator
) -> Draws:
    """From draws of the sampler's `shared` coordinates, of the parameter `table`, and of each level's effects."""
    sampled = spec.constrained(shared)
    values = dict(zip(spec.sample.parameters, table.T, strict=True))
    if spec.spread is not None:
        (residual,), scale = spec.sample.parameter_table.named("residual"), sampled.get(SCALE)
        variance = scale if scale is None or SCALE in spec.declared.on_variance else scale**2
        reported, values[residual] = spec.spread.report(sampled.get(TERMS), variance, values[residual])
        values |= reported
    if spec.estimates_power:
        values[POWER] = sampled["power"]
    if spec.law != "normal":
        values[shape_name(spec.sample)] = sampled["effect_shape"]
    return _with_selection(spec, sampled, spec.draws(values, *effects), rng)


def _evaluate(
    program: Program, chains: list[Array], rng: np.random.Generator, marginal: Marginal | None, cores: int
) -> tuple[Array, list[Array], Array | None]:
    """The population's parameters, each level's effects, and the clusters' log-likelihood if it has a closed form."""
    spec, levels, total = program.spec, program.spec.sample.levels, sum(map(len, chains))
    precision = np.float32 if total * len(levels[0]) > _SINGLE_PRECISION_FROM else np.float64
    effects = [np.empty((total, *shape), precision) for shape in spec.effect_shapes]
    ends = np.cumsum(np.prod(spec.effect_shapes, axis=1))
    closed_form = spec.conjugate and not pointwise.has_latent_sizes(spec)
    log_likelihood = np.empty((total, len(levels[0])), precision) if closed_form else None
    ended = threading.Event()

    def evaluate_chain(number: int, rng: np.random.Generator) -> list[dict[str, Array]]:
        """Fills the chain's rows of the large arrays, and returns the other outputs block by block."""
        chain, small = chains[number], []
        residuals = rng.standard_normal((len(levels[0].terms), len(levels[0])))
        for block in blocks(len(chain), _BLOCK_CELLS // ends[-1]):
            if ended.is_set():
                break
            points = chain[block]
            if spec.conjugate:
                points = np.hstack([points, rng.standard_normal((len(points), ends[-1]))])
            outputs = marginal.outputs(points, residuals, rng) if marginal else program.outputs(points, closed_form)
            rows = slice(number * len(chain) + block.start, number * len(chain) + block.stop)
            for target, flat in zip(effects, np.split(outputs.pop("effects"), ends[:-1], axis=1), strict=True):
                target[rows] = flat.reshape(len(flat), -1, target.shape[1]).transpose(0, 2, 1)
            terms = outputs.pop("cluster_terms", None)
            if log_likelihood is not None:
                log_likelihood[rows] = terms
            small.append({name: values.copy() for name, values in outputs.items()})
        return small

    # Each chain has a random stream of its own, so the result does not depend on the number of threads.
    with ThreadPoolExecutor(min(cores, MOST_THREADS) if total * ends[-1] > _BLOCK_CELLS else 1) as threads:
        try:
            by_chain = threads.map(evaluate_chain, range(len(chains)), rng.spawn(len(chains)))
            parts = [part for small in by_chain for part in small]
        finally:
            ended.set()  # Ctrl-C would otherwise wait for whole chains.
    outputs = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if log_likelihood is not None:
        pointwise.subtract_squares(spec, outputs, log_likelihood)
        log_likelihood = pointwise.by_top_level(spec, log_likelihood)
    return np.hstack([outputs["beta"], outputs["variance"]]), effects, log_likelihood


def _with_selection(spec: Specification, sampled: dict[str, Array], draws: Draws, rng: np.random.Generator) -> Draws:
    """Adds what each selection model reports, and brings parameters that were given size to the population.

    Models that move those parameters go first, so that the other levels' models report against the final values.
    """
    population_names, reported_names = list(draws.values), {}
    for stage in sorted(spec.stages, key=lambda stage: not _conditions_on_size(stage)):
        declared = {p.name: sampled[stage.prefix + p.name] for p in stage.model.parameters}
        reported = stage.model.report(sampled | declared, draws.upper if stage.position else draws, rng)
        reported = {stage.label + name: values for name, values in reported.items()}
        if clash := [name for name in reported if name in draws.values]:
            model = type(stage.model).__name__
            raise InputError(f"{model} reports {listing(clash)}, as the model already does. Rename one.")
        draws = _to_population(stage, replace(draws, values=draws.values | reported))
        reported_names[stage] = list(reported)
    order = [*population_names, *(name for stage in spec.stages for name in reported_names[stage]), *draws.values]
    return replace(draws, values={name: draws.values[name] for name in order if name in draws.values})


def _conditions_on_size(stage: Stage) -> bool:
    return isinstance(stage.model, ClusterSelection) and stage.model.conditions_on_size


def _to_population(stage: Stage, draws: Draws) -> Draws:
    if not isinstance(stage.model, ClusterSelection):
        return draws
    if not stage.position:
        return stage.model.to_population(draws)
    areas = stage.model.to_population(draws.upper)
    moved = {name: areas.values[name] for name in areas.sample.parameters}
    return replace(draws, values=draws.values | moved, upper_effects=areas.effects)
