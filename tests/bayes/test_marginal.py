"""The effects integrated out, against a fine grid and against sampling them."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import SCHOOLS, SIMPLE, TWO_STAGE, WEIGHTS, same_posterior, survey
from scipy.special import logsumexp, softmax

from samplemodel import LognormalSize, SampleModel, StratifiedPropensity, simulate
from samplemodel.bayes import pointwise
from samplemodel.bayes.engine import marginal
from samplemodel.bayes.engine.laplace import precondition
from samplemodel.bayes.engine.program import Program

DATA = survey(clusters=300, most=12)
GRID = np.linspace(-9, 9, 181)
MODELS = {
    "stratified": (
        SIMPLE,
        {"cluster_selection": LognormalSize("size"), "unit_selection": StratifiedPropensity("stratum")},
    ),
    "bernoulli": ("b ~ x + z + (1 | g)", {"family": "bernoulli", "unit_selection": None}),
}
pytestmark = pytest.mark.expects("no sampled unit", "vary within strata")


def model(name, data=DATA):
    formula, arguments = MODELS[name]
    return SampleModel(formula, data, WEIGHTS, **arguments)


def integrated(name):
    program = Program(model(name).specs[0])
    found = marginal.integrate_out(program, precondition(program))[-1]
    return found.program, found


def on_the_grid(program, shared):
    """Each cluster's log density and effect at every innovation of the grid."""
    points = np.hstack([np.tile(shared, (len(GRID), 1)), np.outer(GRID, np.ones(program.size - program.shared))])
    outputs = program.outputs(points)
    return outputs["cluster_terms"] - GRID[:, None] ** 2 / 2, outputs["effects"]


@pytest.mark.parametrize("name", MODELS)
def test_the_sampled_density_is_the_integral_over_a_fine_grid(name):
    program, found = integrated(name)
    gaps, uncorrected = [], []
    for x in np.random.default_rng(1).standard_normal((30, program.shared)):
        theta = found.affine.to_model(x)
        terms = on_the_grid(program, theta[: program.shared])[0]
        at_zero = program.density(np.where(np.arange(program.size) < program.shared, theta, 0))[0]
        exact = at_zero + (logsumexp(terms, axis=0) - terms[len(GRID) // 2]).sum()
        gaps.append(found.affine.to_sampler(x, *program.density(theta))[0] - exact)
        uncorrected.append(program.density(theta)[0] - exact)
    assert np.std(gaps) < min(marginal.TOLERANCE, np.std(uncorrected) / 2)


def test_the_effects_follow_their_exact_conditional_law():
    program, found = integrated("bernoulli")
    shared = found.affine.to_model(np.ones(program.shared))[: program.shared]
    terms, effects = on_the_grid(program, shared)
    mass = np.exp(terms - logsumexp(terms, axis=0))
    mean = (mass * effects).sum(axis=0)
    sd = np.sqrt((mass * (effects - mean) ** 2).sum(axis=0))
    skewness = (mass * ((effects - mean) / sd) ** 3).sum(axis=0)

    drawn = found.outputs(np.tile(shared, (4000, 1)), np.zeros((1, 300)), np.random.default_rng(0))["effects"]
    z = (drawn - mean) / sd
    assert np.abs(z.mean(axis=0)).max() < 4.5 / 4000**0.5
    assert z.std() == pytest.approx(1, abs=0.005)
    # A normal approximation would have no skewness, and so a slope of zero.
    assert np.polyfit(skewness, (z**3).mean(axis=0), 1)[0] == pytest.approx(1, abs=0.2)


def fit(name, **arguments):
    return model(name).fit(**{"seed": 1, "chains": 2, "cores": 1, "progress": False} | arguments)


@pytest.mark.parametrize("name", MODELS)
def test_the_posterior_is_that_of_sampling_the_effects(name):
    integrated, sampled = fit(name), fit(name, exact=True)
    assert "integrated out numerically" in repr(integrated)
    assert "integrated out" not in repr(sampled)
    same_posterior(integrated, sampled)
    ours, theirs = (found.posteriors[0].draws.effects for found in (integrated, sampled))
    assert np.abs((ours.mean(axis=0) - theirs.mean(axis=0)) / theirs.std(axis=0)).max() < 0.15
    assert np.mean(ours.std(axis=0) / theirs.std(axis=0)) == pytest.approx(1, abs=0.01)


@pytest.mark.short_run
def test_the_draws_do_not_depend_on_the_cores():
    one, two = (fit("bernoulli", cores=cores).posteriors[0].draws.effects for cores in (1, 2))
    np.testing.assert_array_equal(one, two)


@pytest.mark.short_run
@pytest.mark.parametrize("when", ["before sampling", "at the draws"])
def test_a_wrong_quadratic_is_noticed_and_the_effects_are_sampled(monkeypatch, when):
    def spoil(affine):
        return replace(affine, slope=affine.slope + 0.05)

    fit_quadratics, integrate_out = marginal._fit_quadratics, marginal.integrate_out
    if when == "before sampling":
        monkeypatch.setattr(marginal, "_fit_quadratics", lambda *given: list(map(spoil, fit_quadratics(*given))))
    else:
        monkeypatch.setattr(
            marginal,
            "integrate_out",
            lambda *given: [replace(m, affine=spoil(m.affine)) for m in integrate_out(*given)],
        )
    found = fit("bernoulli", draws=100)
    assert "could not be integrated out accurately" in repr(found)
    np.testing.assert_array_equal(found.draws("x"), fit("bernoulli", draws=100, exact=True).draws("x"))


@pytest.mark.parametrize("name", MODELS)
def test_a_better_guide_leaves_the_posterior_as_it_was(name):
    before, (after, found) = Program(model(name).specs[0]), integrated(name)
    assert not np.allclose(before.spec.data["guide_zz0_0"], after.spec.data["guide_zz0_0"], rtol=0.01)
    shared = found.affine.to_model(np.ones(after.shared))[: after.shared]
    (old, old_effects), (new, new_effects) = on_the_grid(before, shared), on_the_grid(after, shared)
    np.testing.assert_allclose(logsumexp(new, axis=0), logsumexp(old, axis=0), atol=1e-4)
    np.testing.assert_allclose(
        (softmax(new, 0) * new_effects).sum(0), (softmax(old, 0) * old_effects).sum(0), atol=1e-3
    )


def test_influence_by_slopes_is_the_covariance_with_the_log_likelihood():
    posterior = fit("bernoulli").posteriors[0]
    values = posterior.draws.stack(posterior.names)
    exact = pointwise.influence(
        posterior.spec, values, pointwise.log_likelihood(posterior.spec, posterior.shared), None
    )
    errors = np.linalg.norm(posterior.influence - exact, axis=0) / np.linalg.norm(exact, axis=0)
    np.testing.assert_array_less(errors, 0.05)


@pytest.mark.slow
def test_the_papers_small_schools_are_integrated_out_although_their_sizes_nearly_fix_their_effects():
    rng = np.random.default_rng(1)
    data = simulate.school_sample(simulate.school_population(rng, schools=3200), rng, schools=400)
    paper = SampleModel(SCHOOLS, data, TWO_STAGE, **MODELS["stratified"][1])
    ours, sampled = (paper.fit(seed=1, draws=1000, exact=exact, progress=False) for exact in (False, True))
    assert "integrated out numerically" in repr(ours)
    same_posterior(ours, sampled)
    ours, theirs = (found.posteriors[0].draws.effects for found in (ours, sampled))
    assert np.abs((ours.mean(axis=0) - theirs.mean(axis=0)) / theirs.std(axis=0)).max() < 0.12
    assert np.mean(ours.std(axis=0) / theirs.std(axis=0)) == pytest.approx(1, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", "pymc"])
def test_a_very_large_surveys_posterior_is_taken_as_normal_only_when_it_is(backend):
    large = model("stratified", survey(clusters=12_000, most=4))
    normal = large.fit(seed=1, chains=2, progress=False, backend=backend)
    assert "taken as normal" in repr(normal)
    if backend == "native":
        assert "taken as normal" not in repr(fit("stratified"))
        same_posterior(normal, large.fit(seed=1, chains=2, draws=500, tune=150, progress=False, exact=True))


def test_rows_that_agree_are_computed_once():
    data = DATA.assign(x=DATA.x > 0)
    spec = model("bernoulli", data).specs[0]
    assert len(spec.data["distinct_y"]) == len(data.drop_duplicates(["g", "x", "b"])) < 0.6 * len(data)
    program = Program(spec)
    apart = Program(model("bernoulli", data.assign(z=data.z + 1e-13 * np.arange(len(data)) % 1e-11)).specs[0])
    assert len(apart.spec.data["distinct_y"]) == len(data)
    assert program.density(program.start)[0] == pytest.approx(apart.density(program.start)[0], rel=1e-8)
