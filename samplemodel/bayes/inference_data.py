"""Posteriors as labelled arrays in ArviZ's groups, and back."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from samplemodel.bayes.draws import Draws
from samplemodel.bayes.posterior import Posterior
from samplemodel.bayes.predictive_groups import prior_draws, simulate_outcomes
from samplemodel.bayes.selection.base import ClusterSelection, SelectionModel
from samplemodel.bayes.specification import Specification
from samplemodel.bayes.tier import Tier
from samplemodel.core import limits
from samplemodel.core.arrays import Array
from samplemodel.core.netcdf import Group
from samplemodel.core.text import printable
from samplemodel.population.parameters import COMPONENTS
from samplemodel.population.transforms import RankTransform
from samplemodel.survey.columns import encode_labels, is_number
from samplemodel.survey.ids import match_ids

PARAMETER_GROUPS = ("beta", "family", "variance", "sigma", "selection")


def _merged(parts: Sequence[Array], chains: int) -> Array:
    """Plausible values take turns along `draw`, so that every chain is a sample of the pooled posterior."""
    by_chain = [part.reshape(chains, -1, *part.shape[1:]) for part in parts]
    return by_chain[0] if len(parts) == 1 else np.stack(by_chain, axis=2).reshape(chains, -1, *parts[0].shape[1:])


def _by_draw(variables: Mapping[str, tuple[list[str], Sequence[Array]]], chains: int, coords: dict[str, Any]) -> Group:
    """Each variable has its own dimensions, and for each response an array with a row for each draw."""
    merged = {name: (["chain", "draw", *dims], _merged(parts, chains)) for name, (dims, parts) in variables.items()}
    draws = next(iter(merged.values()))[1].shape[1]
    return Group(merged, {"chain": np.arange(chains), "draw": np.arange(draws), **coords})


def _labels(labels: Array) -> Any:
    return labels if labels.dtype.kind in "if" else [printable(label) for label in labels]


def _parameters(spec: Specification, draws: Sequence[Draws], chains: int) -> Group:
    table, of_spread = spec.sample.parameter_table, spec.sample.spread.parameters if spec.sample.spread else []
    kinds = {
        ("beta", "term"): table.named("coefficient"),
        ("family", "family_parameter"): table.named("cut", "shape"),
        ("variance", "component"): table.named(*COMPONENTS),
        ("sigma", "sigma_parameter"): of_spread,
        ("selection", "selection_parameter"): [
            name for name in draws[0].values if name not in (*table.names, *of_spread)
        ],
    }
    variables: dict[str, Any] = {}
    coords = {}
    for (name, dimension), names in kinds.items():
        if names:
            variables[name] = ([dimension], [part.stack(names) for part in draws])
            coords[dimension] = [printable(label) for label in names]
    for position, tier in enumerate(spec.tiers):
        cluster, effect = f"{tier.prefix}cluster", f"{tier.prefix}effect"
        coords |= {cluster: _labels(tier.level.labels), effect: [printable(term) for term in tier.level.terms]}
        variables[f"{cluster}_effect"] = ([cluster, effect], [part.level_effects[position] for part in draws])
    if (owner := spec.sample.spread_position) is not None:
        variables["sigma_effect"] = ([f"{spec.tiers[owner].prefix}cluster"], [part.spread_effects for part in draws])
    return _by_draw(variables, chains, coords)


def _outcome_name(spec: Specification) -> str:
    """netCDF reads a slash as a path, and a variable may not share the name of a dimension."""
    name = printable(spec.sample.formula.restore(spec.sample.formula.response)).replace("/", " over ")
    return f"{name}_" if name in ("chain", "draw", "row") else name


def _log_likelihood(posterior: Posterior, values: Array) -> Group:
    """Its attributes say what it is a density of, so that only like is compared with like."""
    spec, top = posterior.spec, posterior.spec.tiers[-1]
    cluster = f"{top.prefix}cluster"
    group = _by_draw({"cluster_data": ([cluster], [values])}, posterior.chains, {cluster: _labels(top.level.labels)})
    design_data = [stage.label + name for stage in spec.stages for name in stage.model.observes()]
    observed = [_design_values(stage.model) for stage in spec.stages if stage.model.observes()]
    # Neither the order of a cluster's rows nor the type of its label changes the data.
    rows = np.column_stack([*observed, spec.observed.y, top.level.index])
    digest = hashlib.sha256(rows[np.lexsort(rows.T)].astype("<f8").tobytes()).hexdigest()
    outcome = "the outcome's learned scores" if isinstance(spec.transform, RankTransform) else "the outcome"
    described = printable(", ".join([outcome, *design_data]))
    return replace(group, attrs={"density_of": described, "data_digest": digest})


def _design_values(model: SelectionModel) -> Array:
    """For each row, what the model is a density of: the column that it names, or else its stage's weight."""
    sample, level = model.sample, model.sample.clusters
    if columns := model.columns():
        column = sample.table[columns[0]]
        return column.to_numpy(float) if is_number(column) else encode_labels(column)[0]
    weight = level.weight[level.index] if isinstance(model, ClusterSelection) else sample.unit_weight
    return np.round(np.log(weight / weight.min()), 6)


def with_population(draws: Draws, values: Array) -> Draws:
    """With other `values` (draws, parameters) of the population's parameters."""
    return replace(draws, values=draws.values | dict(zip(draws.sample.parameters, values.T, strict=True)))


def to_groups(posteriors: Sequence[Posterior], moved: Array | None) -> dict[str, Group]:
    """With several plausible values or imputations there are no one set of outcomes and no one likelihood.

    `moved` draws of the population's parameters take the place of the posteriors' own.
    """
    first, spec, draws = posteriors[0], posteriors[0].spec, [posterior.draws for posterior in posteriors]
    if moved is not None:
        draws = [with_population(*pair) for pair in zip(draws, np.split(moved, len(draws)), strict=True)]
    statistics: dict[str, Any] = {
        name: ([], [p.statistics[name].ravel() for p in posteriors]) for name in first.statistics
    }
    groups = {
        "posterior": _parameters(spec, draws, first.chains),
        "sample_stats": _by_draw(statistics, first.chains, {}),
    }
    if priors := [each for posterior in posteriors if (each := posterior.log_prior)]:
        parts: dict[str, Any] = {name: ([], [each[name] for each in priors]) for name in priors[0]}
        groups["log_prior"] = _by_draw(parts, first.chains, {})
    if len(posteriors) == 1:
        first.integrate_effects()
        if first.log_likelihood is not None:
            groups["log_likelihood"] = _log_likelihood(first, first.log_likelihood)
    if all(np.array_equal(posterior.spec.observed.y, spec.observed.y) for posterior in posteriors):
        groups["observed_data"] = _observed(spec)
    return groups


def _observed(spec: Specification) -> Group:
    return Group({_outcome_name(spec): (["row"], spec.observed.y)}, {"row": spec.sample.rows})


def _outcomes(spec: Specification, parts: list[Array], chains: int) -> Group:
    return _by_draw({_outcome_name(spec): (["row"], parts)}, chains, {"row": spec.sample.rows})


def _require_room(spec: Specification, draws: int) -> None:
    what, remedy = "The number of simulated outcomes (draws × rows)", "Use fewer draws, or fit.check()."
    limits.require_within(draws * len(spec.sample), limits.STORED_VALUES, what, remedy)


def _prior_groups(spec: Specification, count: int, rng: np.random.Generator) -> dict[str, Group]:
    draws = prior_draws(spec, count, rng)
    outcomes = _outcomes(spec, [simulate_outcomes(spec, draws, rng)], 1)
    return {"prior": _parameters(spec, [draws], 1), "prior_predictive": outcomes}


def _container(groups: Mapping[str, Group]) -> Any:
    from samplemodel.bayes.container import container

    return container({name: group.to_xarray() for name, group in groups.items()})


def prior_idata(spec: Specification, count: int, seed: int) -> Any:
    """ArviZ's container, for a model that has not been fitted."""
    _require_room(spec, count)
    return _container(_prior_groups(spec, count, np.random.default_rng(seed)) | {"observed_data": _observed(spec)})


def to_idata(
    posteriors: Sequence[Posterior], moved: Array | None, prior: bool, posterior_predictive: bool, seed: int
) -> Any:
    """ArviZ's container. The priors get one chain as long as the fit's, from those of the first response."""
    first, spec = posteriors[0], posteriors[0].spec
    prior_count = len(first.draws) // first.chains
    _require_room(spec, prior * prior_count + posterior_predictive * len(first.draws) * len(posteriors))
    groups, (for_prior, for_posterior) = to_groups(posteriors, moved), np.random.default_rng(seed).spawn(2)
    if prior:
        groups |= _prior_groups(spec, prior_count, for_prior)
    if posterior_predictive:
        parts = [simulate_outcomes(posterior.spec, posterior.draws, for_posterior) for posterior in posteriors]
        groups["posterior_predictive"] = _outcomes(spec, parts, first.chains)
    return _container(groups)


def stored_order(posterior: Any, tier: Tier) -> Array:
    """Where the dataset `posterior` has each of the tier's clusters, or -1."""
    return match_ids(np.asarray(_labels(tier.level.labels)), posterior[f"{tier.prefix}cluster"].to_numpy())


def from_datasets(datasets: Mapping[str, Any], specs: Sequence[Specification], names: Sequence[str]) -> list[Posterior]:
    """`names` are the parameters, in the order of the posterior's variables."""
    posterior, posteriors = datasets["posterior"], []
    scalars = np.concatenate([posterior[name].to_numpy() for name in PARAMETER_GROUPS if name in posterior], 2)
    orders = {f"{tier.prefix}cluster": stored_order(posterior, tier) for tier in specs[0].tiers}
    for turn, spec in enumerate(specs):

        def of_turn(values: Any, turn: int = turn) -> Array:
            return np.asarray(values)[:, turn :: len(specs)].reshape(-1, *values.shape[2:])

        effects = [of_turn(posterior[f"{name}_effect"].isel({name: order})) for name, order in orders.items()]
        if "sigma_effect" in posterior:
            effects.append(of_turn(posterior["sigma_effect"].isel(orders, missing_dims="ignore"))[:, :, None])
        draws = spec.draws(dict(zip(names, of_turn(scalars).T, strict=True)), *effects)
        statistics = {
            str(name): of_turn(values).reshape(len(scalars), -1) for name, values in datasets["sample_stats"].items()
        }
        likelihood = None
        if "log_likelihood" in datasets:
            likelihood = of_turn(datasets["log_likelihood"]["cluster_data"].isel(orders, missing_dims="ignore"))
        prior = {str(name): of_turn(values) for name, values in datasets.get("log_prior", {}).items()}
        posteriors.append(Posterior(spec, draws, statistics, likelihood, stored_log_prior=prior or None))
    return posteriors
