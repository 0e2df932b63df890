"""Each sample density integrates to one, and is the law of what brute-force selection picks from a population.

The compiled likelihood is evaluated with one cluster's data moved along a grid. With the rest of that cluster's data
integrated out or held fixed, this gives a density to compare with simulation that never uses the package's formulas.
"""

import numpy as np
import pandas as pd
import pytest
from helpers import cases, survey
from scipy import integrate, special, stats

from samplemodel import Design, HeavyTailedSize, LognormalPropensity, LognormalSize, StratifiedPropensity
from samplemodel.bayes.draws import Clusters, Units
from samplemodel.bayes.engine.program import Program
from samplemodel.bayes.naming import name_draws
from samplemodel.bayes.pointwise import subtract_squares
from samplemodel.bayes.specification import Specification
from samplemodel.survey.build import build_sample

DATA = survey(clusters=30).assign(one=1.0)
POPULATION = 1_000_000


def prepared(formula, data, design, cluster=None, unit=None, family="gaussian", effects="normal", **values):
    """A program, a point with these parameters set, and the named parameters there."""
    sample = build_sample(formula, data, design, family=family, extra=["size", "stratum"])
    spec = Specification(sample, cluster, unit, effects=effects)
    program = Program(spec)
    point = np.concatenate(
        [p.prior.unconstrain(np.asarray(values.get(p.name, p.initial), dtype=float)).ravel() for p in spec.parameters]
    )
    chain = np.r_[point, np.zeros(program.size - len(point))][None]
    return program, point, name_draws(program, [chain], {}, np.random.default_rng(0)).draws


def cluster_terms(program, point, innovations):
    """Each cluster's log joint density of data and effect, and the effect, at these innovations."""
    count = len(program.spec.sample.clusters)
    outputs = program.outputs(np.hstack([np.tile(point, (len(innovations), 1)), np.outer(innovations, np.ones(count))]))
    terms = outputs["cluster_terms"].copy()
    subtract_squares(program.spec, outputs, terms)
    return terms + stats.norm.logpdf(innovations)[:, None], outputs["effects"]


def selected(values, chance, rng):
    return values[rng.random(len(chance)) < chance]


def assert_same_law(grid, density, draws):
    cdf = integrate.cumulative_simpson(density, x=grid, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=2e-4)
    assert stats.kstest(draws, lambda x: np.interp(x, grid, cdf)).pvalue > 1e-3


def population_effects(law, shape, rng):
    if law == "heavy-tailed":
        return (
            rng.normal(size=POPULATION)
            * np.where(rng.random(POPULATION) < 0.1, 1 + shape, 1)
            / np.sqrt(0.9 + 0.1 * (1 + shape) ** 2)
        )
    if law == "skewed":
        part = rng.choice(3, POPULATION, p=[0.45, 0.4, 0.15])
        lopsided = stats.zscore(rng.normal(np.array([-0.75, 0.25, 1.6])[part], np.array([0.35, 0.55, 0.9])[part]))
        return shape * lopsided + np.sqrt(1 - shape**2) * rng.normal(size=POPULATION)
    return rng.normal(size=POPULATION)


CAPPED = DATA.assign(p=np.minimum(DATA["size"] / 190, 1))
SIZE_CASES = {
    "lognormal": (LognormalSize("size"), DATA, None, "normal"),
    "equal probabilities": (LognormalSize("size", pps=False), DATA, None, "normal"),
    "certainty": (LognormalSize("size"), CAPPED, Design(cluster_prob="p"), "normal"),
    "skewed effects": (LognormalSize("size"), DATA, None, "skewed"),
    "heavy tails": (HeavyTailedSize("size"), DATA.assign(size=DATA["size"] + DATA.g / 100), None, "heavy-tailed"),
}


@pytest.mark.parametrize("case", cases(SIZE_CASES, slow=["heavy tails", "skewed effects"]))
def test_sizes_and_effects(case):
    model, data, design, law = SIZE_CASES[case]
    heavy, rng = isinstance(model, HeavyTailedSize), np.random.default_rng(1)
    program, point, draws = prepared(
        "y ~ 1 + (1 | g)", data, design, model, effects=law, effect_shape=0.8, size_sd=0.35, size_link0=0.9
    )
    spec, p = program.spec, {name: values[0] for name, values in draws.values.items()}
    u = p["var(g)"] ** 0.5 * population_effects(law, 0.8, rng)
    error = p["var(size)"] ** 0.5 * population_effects("heavy-tailed" if heavy else "normal", p.get("shape(size)"), rng)
    log_size, centre = p["size: Intercept"] + p["size: g effect"] * (p["Intercept"] + u) + error, spec.cluster.centre
    if heavy:
        power = p["power(size)"]
        log_size = (
            centre + np.log(np.maximum(1 + power * (log_size - centre), np.exp(power * spec.cluster.floor))) / power
        )
    chance = (
        np.minimum(np.exp(log_size) / (190 if case == "certainty" else 2500), 1)
        if model.pps
        else np.full(POPULATION, 0.1)
    )
    picked = selected(np.column_stack([log_size, u]), chance, rng)

    # The first cluster's outcomes are divided out, which leaves the joint density of its log size and effect.
    lowest = centre + spec.cluster.floor if heavy else centre - 3
    grid, innovations = np.linspace(lowest, centre + 3, 401), np.linspace(-14, 14, 281)
    y, cap, marginal, moment = data.y[data.g == 0].to_numpy(), spec.data["size_cap"].min(), [], []
    for value in grid - centre:
        spec.data["size_log"][0], spec.data["size_numerator"][0] = value, min(value, cap)
        terms, effects = (part[:, 0] for part in cluster_terms(program, point, innovations))
        joint = np.exp(
            terms - stats.norm.logpdf(y, p["Intercept"] + effects[:, None], p["var(residual)"] ** 0.5).sum(axis=1)
        )
        marginal.append(integrate.simpson(joint, x=innovations))
        moment.append(integrate.simpson(joint * effects, x=innovations))
    above = picked[:, 0] > lowest + 1e-9
    floored = 1 - integrate.simpson(marginal, x=grid)
    assert floored == pytest.approx(1 - above.mean(), abs=2e-4 + 4 * above.std() / len(above) ** 0.5)
    assert_same_law(grid, np.array(marginal) / (1 - floored), picked[above, 0])
    assert integrate.simpson(moment, x=grid) == pytest.approx(
        np.mean(picked[:, 1] * above), abs=4 * stats.sem(picked[:, 1])
    )

    # The model's own simulation, of sampled clusters, of the others, and of those of a known size.
    clusters = Clusters(np.ones((20_000, 1)), np.zeros(20_000, int), np.full(20_000, np.nan))
    rate = np.minimum(np.exp(log_size + spec.cluster.sizes.log_rate[0]), 1) * model.pps
    for name, expected in (("sampled", picked), ("unsampled", selected(np.column_stack([log_size, u]), 1 - rate, rng))):
        effects, sizes = spec.cluster.simulate(draws, clusters, name, rng)
        assert stats.ks_2samp(effects.ravel(), expected[:, 1]).pvalue > 1e-3
        assert stats.ks_2samp(sizes.ravel().round(8), expected[:, 0].round(8)).pvalue > 1e-3
    given = spec.cluster.simulate(
        draws, Clusters(clusters.X, clusters.stratum, np.full(20_000, centre + 0.2)), "unsampled", rng
    )[0]
    assert stats.ks_2samp(given.ravel(), u[np.abs(log_size - centre - 0.2) < 0.005]).pvalue > 1e-3


@pytest.mark.slow
def test_a_certain_cluster_has_a_censored_size():
    """Over its latent excess, the density is the probability of certainty in the sample."""
    program, point, draws = prepared(
        "y ~ 1 + (1 | g)", CAPPED, Design(cluster_prob="p"), LognormalSize(), size_link0=0.0
    )
    p, certain = {name: values[0] for name, values in draws.values.items()}, program.spec.data["size_censored"]
    rng = np.random.default_rng(0)
    log_pi = rng.normal(p["size: Intercept"], p["var(size)"] ** 0.5, POPULATION)
    share = np.mean(selected(log_pi, np.exp(log_pi), rng) >= 0)
    y = CAPPED.y[CAPPED.g == certain[0]]
    outcome = stats.multivariate_normal.logpdf(
        y - p["Intercept"], cov=p["var(g)"] + p["var(residual)"] * np.eye(len(y))
    )
    excess, density = np.linspace(1e-9, 4, 401), []
    for value in excess:
        point[-len(certain)] = np.log(value)
        density.append(
            np.exp(cluster_terms(program, point, np.zeros(1))[0][0, certain[0]] - stats.norm.logpdf(0) - outcome)
        )
    assert integrate.simpson(density, x=excess) == pytest.approx(share, abs=0.003)


def lone_unit(outcome, value, **columns):
    """The data, with cluster 0 reduced to one unit that has these values."""
    data = DATA.drop(DATA.index[DATA.g == 0][1:]).astype({outcome: float})
    data.loc[0, [outcome, *columns]] = [value, *columns.values()]
    return data


@pytest.mark.parametrize(("family", "outcome"), [("gaussian", "y"), ("bernoulli", "b"), ("poisson", "c")])
def test_stratified_units(family, outcome):
    """The joint law of a unit's outcome and stratum, over cluster effects, with four strata."""
    rng, q = np.random.default_rng(2), np.array([0.5, 0.05, 0.2, 0.9])
    data = lone_unit(outcome, 1).assign(
        **{f"q{k}": q[k] for k in range(4)}, stratum=lambda d: d.stratum + (d.x > 1) * (d.stratum == 2)
    )
    model = StratifiedPropensity("stratum", fractions=[f"q{k}" for k in range(4)])
    sample = build_sample(f"{outcome} ~ 1 + (1 | g)", data, family=family, extra=model.columns())
    spec = Specification(sample, None, model)
    program = Program(spec)
    draws = name_draws(program, [program.start[None]], {}, rng).draws
    p, point = {name: values[0] for name, values in draws.values.items()}, program.start[: program.shared]
    effects = cluster_terms(program, point, np.array([0.0, 1.0]))[1]
    u, spread = effects[0, 0], effects[1, 0] - effects[0, 0]
    eta = np.full(POPULATION, p["Intercept"] + u)
    y = {
        "gaussian": lambda: rng.normal(eta, p["var(residual)"] ** 0.5),
        "bernoulli": lambda: 1.0 * (rng.random(POPULATION) < special.expit(eta)),
        "poisson": lambda: 1.0 * rng.poisson(np.exp(eta)),
    }[family]()
    stratum = np.digitize(rng.normal(-p["stratum: outcome"] * y), [p[f"stratum: cut {k}"] for k in (1, 2, 3)])
    picked = selected(np.column_stack([y, stratum]), q[stratum], rng)

    def density(value, k):
        """At the effect u, by way of the first unit's entries in the compiled model's data."""
        standard = (value - spec.unit.y_centre) / spec.unit.y_scale
        spec.data["stratum_y"][0], spec.data["stratum_own"][0] = standard, q * (np.arange(4) == k)
        if family == "gaussian":
            spec.squares["outcome"][0, -1], spec.data["exact_zx0"][0, -1] = standard, standard
        else:
            spec.data["distinct_y"][0], spec.data["constant"][0] = value, -special.gammaln(value + 1)
        return (
            np.exp(cluster_terms(program, point, np.zeros(1))[0][0, 0])
            / spread
            / stats.norm.pdf(u, 0, p["var(g)"] ** 0.5)
        )

    grid = (
        eta[0] + np.linspace(-9, 9, 361) if family == "gaussian" else np.arange(2.0 if family == "bernoulli" else 25.0)
    )
    joint = np.array([[density(value, k) for value in grid] for k in range(4)])
    masses = integrate.simpson(joint, x=grid) if family == "gaussian" else joint.sum(axis=1)
    assert masses.sum() == pytest.approx(1, abs=1e-8)
    assert stats.chisquare(np.bincount(picked[:, 1].astype(int)), masses / masses.sum() * len(picked)).pvalue > 1e-3
    if family == "gaussian":
        assert_same_law(grid, joint.sum(axis=0), picked[:, 0])
    assert np.average(grid, weights=joint.sum(axis=0)) == pytest.approx(
        picked[:, 0].mean(), abs=4 * stats.sem(picked[:, 0])
    )

    units = Units.of(sample).take(np.zeros(20_000, int))
    assert stats.ks_2samp(spec.unit.simulate(draws, eta[None, :20_000], units, rng)[0], picked[:, 0]).pvalue > 1e-3
    for below, expected in ((None, q[stratum]), (0.5, q[stratum] * (y < 0.5))):
        assert spec.unit.rate(draws, eta[None, :1], units.take([0]), below).item() == pytest.approx(
            expected.mean(), abs=4 * stats.sem(expected)
        )


@pytest.mark.parametrize(("family", "outcome"), [("gaussian", "y"), ("bernoulli", "b"), ("poisson", "c")])
def test_lognormal_propensities(family, outcome):
    """A cluster's likelihood is the product of the tilted law of y and the normal law of log π's contrasts."""
    rng = np.random.default_rng(3)
    program, point, draws = prepared(
        f"{outcome} ~ 1 + (1 | g)", DATA, Design(unit_weight="wu"), unit=LognormalPropensity(), family=family
    )
    p, own = {name: values[0] for name, values in draws.values.items()}, DATA[DATA.g == 0]
    terms, effects = cluster_terms(program, point, np.array([0.0, 1.0]))
    u, slope, s = effects[0, 0], p["propensity: outcome"], p["var(propensity)"] ** 0.5
    eta = p["Intercept"] + u
    law = {
        "gaussian": stats.norm(eta, p.get("var(residual)", 1) ** 0.5),
        "bernoulli": stats.bernoulli(special.expit(eta)),
        "poisson": stats.poisson(np.exp(eta)),
    }[family]
    normaliser = (
        law.expect(lambda y: np.exp(slope * y), lb=-30, ub=30)
        if family == "gaussian"
        else law.pmf(np.arange(60)) @ np.exp(slope * np.arange(60))
    )
    tilted = (
        (law.logpdf if family == "gaussian" else law.logpmf)(own[outcome]) + slope * own[outcome] - np.log(normaliser)
    )
    errors = (-np.log(own.wu) - slope * own[outcome]).to_numpy()
    contrasts = stats.multivariate_normal.logpdf(errors[1:] - errors[0], cov=s**2 * (1 + np.eye(len(own) - 1)))
    expected = tilted.sum() + contrasts + stats.norm.logpdf(u, 0, p["var(g)"] ** 0.5) + np.log(effects[1, 0] - u)
    assert terms[0, 0] == pytest.approx(expected, abs=1e-5)

    y = law.rvs(POPULATION, random_state=rng).astype(float)
    picked = selected(y, np.exp(rng.normal(slope * y - 3, s)), rng)
    units = Units.of(program.spec.sample).take(np.zeros(20_000, int))
    assert (
        stats.ks_2samp(program.spec.unit.simulate(draws, np.full((1, 20_000), eta), units, rng)[0], picked).pvalue
        > 1e-3
    )
    rates = [
        program.spec.unit.rate(draws, np.full((1, 1), eta), units.take([0]), below).item() for below in (0.5, None)
    ]
    assert rates[0] / rates[1] == pytest.approx(np.mean(picked < 0.5), abs=4 * stats.sem(1.0 * (picked < 0.5)))


@pytest.mark.slow
def test_random_slopes_with_sizes_have_the_dense_marginal():
    program, point, draws = prepared(
        "y ~ x + z + (1 + x | g)", DATA, None, LognormalSize("size"), effect_link1_0=0.4, size_link1=-0.5
    )
    p = pd.Series({name: values[0] for name, values in draws.values.items()})
    S = np.array([[p["var(g)"], p["cov(g: Intercept, x)"]], [p["cov(g: Intercept, x)"], p["var(g: x)"]]])
    found = name_draws(program, [point[None]], {}, np.random.default_rng(0)).log_likelihood[0]
    for g, own in DATA.groupby("g"):
        level = p["Intercept"] + p["z"] * own.z.iloc[0]
        loadings = np.vstack([np.column_stack([own.one, own.x]), [p["size: g effect"], p["size: g effect of x"]]])
        covariance = loadings @ S @ loadings.T + np.diag([*p["var(residual)"] * own.one, p["var(size)"]])
        mean = np.r_[
            level + p["x"] * own.x, p["size: Intercept"] + p["size: z"] * own.z.iloc[0] + p["size: g effect"] * level
        ]
        # Selection in proportion to size tilts a normal vector by its covariance with log size.
        expected = stats.multivariate_normal.logpdf(
            np.r_[own.y, np.log(own["size"].iloc[0])], mean + covariance[-1], covariance
        )
        assert found[g] == pytest.approx(expected, abs=1e-6)
