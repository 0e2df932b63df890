"""The log of the prior at each draw, which ArviZ's power-scaling sensitivity needs."""

from collections.abc import Mapping

import numpy as np

from samplemodel.bayes.draws import Draws
from samplemodel.bayes.priors import pinned
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array


def log_prior(spec: Specification, sampled: Mapping[str, Array], draws: Draws) -> dict[str, Array]:
    """For the "coefficients", the user's priors on "selection", and all "other" parameters.

    Each is on the scale on which it is stated. A parameter that is held at a value is left out. So are the paper's own
    priors on selection, which are nearly flat.
    """
    coefficients, *others = spec.parameters
    standard, population = sampled[coefficients.name], spec.population
    on_coefficients = coefficients.prior.log_density(standard).sum(axis=1)
    if spec.declared.separate_coefficients:
        natural = population.origin + population.scale * standard @ population.fixed_basis.T
        for term, values in zip(spec.sample.working_terms, natural.T, strict=True):
            on_coefficients += spec.priors[term].log_density(values)

    on_selection, on_others = np.zeros((2, len(draws)))
    of_selection = {stage.prefix + p.name: p.prior for stage in spec.stages for p in stage.model.parameters}
    for parameter in others:
        if not parameter.latent and parameter.prior != pinned(parameter.prior.arguments.get("mu", 0.0)):
            is_users = of_selection.get(parameter.name, parameter.prior) != parameter.prior
            total = on_selection if is_users else on_others
            total += parameter.prior.log_density(sampled[parameter.name]).reshape(len(draws), -1).sum(axis=1)
    for stage, name, prior, replaced in spec.declared.printed:
        target = stage.model.printed()[name]
        values = sampled[stage.prefix + target.parameter]
        on_selection += prior.log_density(draws.values[stage.label + name])
        on_others -= replaced.log_density(values if target.element is None else values[:, target.element])
    return {"coefficients": on_coefficients, "selection": on_selection, "other": on_others}
