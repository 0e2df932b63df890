"""Draws from the priors, and outcomes of the sample's own rows simulated from any draws."""

from dataclasses import replace

import numpy as np

from samplemodel.bayes.draws import Clusters, Draws, Units
from samplemodel.bayes.engine.program import Program
from samplemodel.bayes.naming import name_parameters
from samplemodel.bayes.selection.base import ClusterSelection, resample
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array, blocks
from samplemodel.core.errors import InputError, listing

_BLOCK_CELLS = 200_000
# Wide priors can ask for a count that no integer holds.
_LARGEST_PREDICTOR = 40.0


def prior_draws(spec: Specification, count: int, rng: np.random.Generator) -> Draws:
    """Parameters from their priors, and for each draw new effects from the law of sampled clusters."""
    if spec.declared.printed:
        names = listing(prior.name for prior in spec.declared.printed)
        raise InputError(f"The prior on {names} cannot be drawn from. Fit without it to see the other priors.")
    coefficients, *others = spec.parameters
    if spec.declared.separate_coefficients:
        population = spec.population
        natural = np.array([spec.priors[term].draw((count,), rng) for term in spec.sample.working_terms]).T
        columns = [np.linalg.solve(population.scale * population.fixed_basis, (natural - population.origin).T).T]
    else:
        columns = [coefficients.prior.draw((count, coefficients.initial.size), rng)]
    # A size that certainty hides belongs to the sample, and bears on no draw.
    columns += [
        np.zeros((count, p.initial.size))
        if p.latent
        else p.prior.unconstrain(p.prior.draw((count, p.initial.size), rng))
        for p in others
    ]

    shared, levels = np.hstack(columns), spec.sample.levels
    program, innovations = Program(spec), spec.latent.initial
    outputs = (program.outputs(np.r_[point, innovations][None]) for point in shared)
    table = np.vstack([np.hstack([found["beta"], found["variance"]]) for found in outputs])
    blank = [np.zeros((count, *shape)) for shape in spec.effect_shapes]
    draws = name_parameters(spec, shared, table, blank, rng)

    def new_effects(position: int) -> Array:
        model, view = spec.tiers[position].selection, draws.upper if position else draws
        if model is None:
            return view.new_effects(len(levels[position]), rng)
        return _sampled_effects(model, view, rng)

    if draws.spread_effects is not None:
        draws = replace(draws, spread_effects=draws.new_spread_effects(draws.spread_effects.shape[1], rng))
    return replace(draws, effects=new_effects(0), upper_effects=new_effects(1) if len(levels) > 1 else None)


def _sampled_effects(model: ClusterSelection, draws: Draws, rng: np.random.Generator) -> Array:
    """A prior's far draws can defeat exact rejection sampling. Population draws are then resampled by their sizes."""
    clusters = Clusters.of(draws.sample)

    def propose() -> tuple[Array, Array]:
        effects, log_size = model.simulate(draws, clusters, "population", rng)
        return effects, np.exp(np.clip(np.asarray(log_size), -300, 300))

    try:
        return model.simulate(draws, clusters, "sampled", rng)[0]
    except InputError:
        return resample(propose, rng)


def simulate_outcomes(spec: Specification, draws: Draws, rng: np.random.Generator) -> Array:
    """(draws, rows) from the law of sampled units, given each draw's effects, on the outcome's own scale."""
    units, outcomes = Units.of(spec.sample), np.empty((len(draws), len(spec.sample)))
    for block in blocks(len(draws), _BLOCK_CELLS // len(spec.sample)):
        part = draws.take(block).at_sample()
        eta = part.predictor(units, part.with_areas(part.effects))
        eta = eta if spec.sample.family.linear else np.minimum(eta, _LARGEST_PREDICTOR)
        family = part.family.at(trials=spec.sample.family.trials)
        y = spec.unit.simulate(part, eta, units, rng) if spec.unit else family.draw(eta, part.residual_sd, rng)
        outcomes[block] = spec.transform.inverse(y, part) if spec.transform else y
    return outcomes
