"""The density of three levels, transforms and more families, against textbook formulas in the printed parameters."""

import numpy as np
import pytest
from helpers import WEIGHTS, survey
from scipy import special, stats

from samplemodel import (
    Design,
    FlexibleSize,
    HeavyTailedSize,
    LognormalPropensity,
    LognormalSize,
    Prior,
    SampleModel,
    StratifiedPropensity,
)
from samplemodel.bayes import pointwise
from samplemodel.bayes.engine.program import Program
from samplemodel.bayes.naming import name_draws
from samplemodel.core.arrays import normal_nodes
from samplemodel.core.optimise import jacobian

pytestmark = pytest.mark.expects("There are only", "have no sampled unit", "vary within strata")
DATA = survey(clusters=32).assign(
    income=lambda d: np.exp(1 + 0.3 * d.y),
    grade=lambda d: np.digitize(d.y, [-1, 0.3, 1.5]) + 1,
    area_size=lambda d: 100 / d.wt,
)
slow = pytest.mark.slow


class Point:
    """A model somewhere near its start values, with its printed parameters `p`."""

    def __init__(self, formula, data=DATA, design=WEIGHTS, seed=0, **arguments):
        self.spec = SampleModel(formula, data, design, **arguments).specs[0]
        self.program, self.rows = Program(self.spec), data.iloc[self.spec.sample.rows]
        self.theta = self.program.start + 0.15 * np.random.default_rng(seed).normal(size=self.program.size)
        self.p = self.printed(self.theta)

    def printed(self, theta):
        draws = name_draws(self.program, [theta[None]], {}, np.random.default_rng(0)).draws
        return {name: values[0] for name, values in draws.values.items()}

    def joint(self, innovation):
        """Each cluster's log density of data and effect, less a term free of the innovation; and that effect."""
        point = np.r_[self.theta[: self.program.shared], np.full(self.spec.latent.initial.size, innovation)]
        outputs = self.program.outputs(point[None])
        terms = outputs["cluster_terms"].copy()
        pointwise.subtract_squares(self.spec, outputs, terms)
        return terms[0] + stats.norm.logpdf(innovation), outputs["effects"][0]

    def assert_rows_add_up(self, row_density, cluster_density=0.0):
        """`row_density(eta)` is the oracle for each row, given a predictor without any intercept."""
        (terms, u), (_, moved) = self.joint(0.4), self.joint(1.4)
        level, p = self.spec.sample.clusters, self.p
        expected = level.sum(row_density(p["x"] * self.rows.x.to_numpy() + u[level.index])) + cluster_density
        expected += stats.norm.logpdf(u, 0, p["var(g)"] ** 0.5) + np.log(moved - u)
        np.testing.assert_allclose(terms, expected, atol=2e-6)

    def weights_density(self, y):
        """The regression of log π within clusters, whose level is integrated out."""
        level, p = self.spec.sample.clusters, self.p
        left = level.centre(-np.log(self.rows.wu.to_numpy()) - p["propensity: outcome"] * y)
        left -= p["propensity: x"] * level.centre(self.rows.x.to_numpy())
        variance = p["var(propensity)"]
        spread = (level.counts - 1) * np.log(2 * np.pi * variance) + np.log(level.counts)
        return -(level.sum(left**2) / variance + spread) / 2

    def stratum_mass(self, y):
        """Each stratum's fraction times its probability, as (strata, rows)."""
        cuts = np.array([-np.inf, self.p["stratum: cut 1"], self.p["stratum: cut 2"], np.inf])[:, None]
        fractions = self.spec.unit.strata.fractions[self.spec.sample.clusters.index].T
        return fractions * np.diff(special.ndtr(cuts + self.p["stratum: outcome"] * y), axis=0)

    def own_stratum(self, y):
        return np.log(self.stratum_mass(y)[self.rows.stratum, np.arange(len(y))])


def box_cox(income, power):
    """Scaled to slope 1 at the geometric mean, with the log of its slope."""
    mean = stats.gmean(income)
    return mean + mean * special.boxcox(income / mean, power), (power - 1) * np.log(income / mean)


@pytest.mark.parametrize("transform", ["log", "box-cox"])
def test_a_transformed_outcome_under_lognormal_propensities(transform):
    at = Point("income ~ x + (1 | g)", cluster_selection=None, transform=transform, shift=0.5)
    p, income = at.p, at.rows.income.to_numpy() + 0.5
    t, slope = (np.log(income), -np.log(income)) if transform == "log" else box_cox(income, p["lambda"])
    mean, sd = p["Intercept"] + p["propensity: outcome"] * p["var(residual)"], p["var(residual)"] ** 0.5
    at.assert_rows_add_up(lambda eta: stats.norm.logpdf(t, mean + eta, sd) + slope, at.weights_density(t))


@slow
def test_box_cox_under_stratified_propensities():
    unit = StratifiedPropensity("stratum")
    at = Point("income ~ x + (1 | g)", cluster_selection=None, unit_selection=unit, transform="box-cox")
    p, sd = at.p, at.p["var(residual)"] ** 0.5
    t, slope = box_cox(at.rows.income.to_numpy(), p["lambda"])

    def rows(eta):
        nodes = zip(*normal_nodes(60), strict=True)
        rate = sum(weight * at.stratum_mass(p["Intercept"] + eta + sd * node).sum(axis=0) for node, weight in nodes)
        return stats.norm.logpdf(t, p["Intercept"] + eta, sd) + slope + at.own_stratum(t) - np.log(rate)

    at.assert_rows_add_up(rows)


@pytest.mark.parametrize("unit", [LognormalPropensity(), pytest.param(StratifiedPropensity("stratum"), marks=slow)])
def test_an_ordinal_outcome_under_unit_selection(unit):
    at = Point("grade ~ x + (1 | g)", family="ordinal", cluster_selection=None, unit_selection=unit)
    p, y, tilted = at.p, at.rows.grade.to_numpy(), isinstance(unit, LognormalPropensity)
    cuts = np.array([-np.inf, p["cut[1|2]"], p["cut[2|3]"], p["cut[3|4]"], np.inf])[:, None]

    def rows(eta):
        shares, grades = np.diff(special.expit(cuts - eta), axis=0), [np.full(len(y), k) for k in (1, 2, 3, 4)]
        rates = [np.exp(p["propensity: outcome"] * k) if tilted else at.stratum_mass(k).sum(axis=0) for k in grades]
        chosen = p["propensity: outcome"] * y if tilted else at.own_stratum(y)
        return np.log(shares[y - 1, np.arange(len(y))] / (shares * rates).sum(axis=0)) + chosen

    at.assert_rows_add_up(rows, at.weights_density(y) if tilted else 0.0)


def test_binomial_rows_have_the_density_of_their_bernoulli_rows():
    rows = DATA.assign(x=1.0 * (DATA.x > 0), wu=lambda d: 2.0 + d.x * (d.g % 3) + (d.b & (d.index % 3 > 0)))
    grouped = rows.groupby(["g", "x", "wc", "wu"]).b.agg(["sum", "size"]).reset_index()
    binomial = Point("cbind(sum, size - sum) ~ x + (1 | g)", grouped, family="binomial", cluster_selection=None)
    bernoulli = Point("b ~ x + (1 | g)", rows, family="bernoulli", cluster_selection=None)
    assert len(grouped) < 0.6 * len(rows)
    # The two standardise their covariates differently, so Newton's method finds the point with the same parameters.
    shared, target = binomial.program.shared, np.array(list(bernoulli.p.values()))

    def gap(theta):
        return np.array(list(binomial.printed(np.r_[theta, binomial.theta[shared:]]).values())) - target

    theta = binomial.theta[:shared]
    for _ in range(6):
        theta = theta - np.linalg.lstsq(jacobian(gap, theta, 1e-5), gap(theta), rcond=1e-9)[0]
    found = pointwise.log_likelihood(binomial.spec, theta[None])[0]
    ways = np.bincount(grouped.g, np.log(special.comb(grouped["size"], grouped["sum"])))
    expected = pointwise.log_likelihood(bernoulli.spec, bernoulli.theta[None, :shared])[0]
    np.testing.assert_allclose(found - ways, expected, atol=1e-3)


@slow
def test_three_levels_with_slopes_are_one_multivariate_normal_an_area():
    at = Point("y ~ x + z + (1 + x | top/g)", design=None)
    p, sample = at.p, at.spec.sample
    values = np.array([p[name] for name in sample.parameters])
    village, area = (sample.parameter_table.covariance(values, name) for name in ("g", "top"))
    expected = []
    for _, rows in at.rows.groupby("top"):
        Z, together = np.column_stack([np.ones(len(rows)), rows.x]), np.equal.outer(*2 * [rows.g.to_numpy()])
        covariance = Z @ area @ Z.T + Z @ village @ Z.T * together + p["var(residual)"] * np.eye(len(rows))
        mean = p["Intercept"] + p["x"] * rows.x + p["z"] * rows.z
        expected.append(stats.multivariate_normal(mean, covariance).logpdf(rows.y))
    np.testing.assert_allclose(pointwise.log_likelihood(at.spec, at.theta[None])[0], expected, atol=1e-7)


@pytest.mark.slow
def test_three_levels_drawn_by_size_at_both_stages():
    """In the sample each effect and log size is shifted by its covariance with the log size of its own stage."""
    models = {"g": LognormalSize("size"), "top": LognormalSize("area_size")}
    design = Design(cluster_weight={"g": "wc", "top": "wt"})
    at = Point("y ~ x + (1 | top/g)", design=design, cluster_selection=models)
    p, expected = at.p, []
    slope, upper_slope = p["size: g effect"], p["[top] size: top effect"]
    size_variance = slope**2 * p["var(g)"] + p["var(size)"]
    upper_variance = upper_slope**2 * p["var(top)"] + p["[top] var(size)"]
    for _, rows in at.rows.groupby("top"):
        villages = rows.drop_duplicates("g")
        member, count = np.equal.outer(rows.g.to_numpy(), villages.g.to_numpy()) * 1.0, len(villages)
        # Rows: outcomes, the villages' log sizes, the area's. Columns: the villages' effects, the area's, its offset.
        loadings = np.block(
            [
                [member, np.tile([1, 0], (len(rows), 1))],
                [slope * np.eye(count), np.tile([0, 1], (count, 1))],
                [np.zeros((1, count)), np.array([[upper_slope, 0]])],
            ]
        )
        noise = np.r_[[p["var(residual)"]] * len(rows), [p["var(size)"]] * count, p["[top] var(size)"]]
        covariance = loadings * np.r_[[p["var(g)"]] * count, p["var(top)"], p["var(size: top)"]] @ loadings.T
        mean = np.r_[
            p["Intercept"] + p["x"] * rows.x + slope * p["var(g)"] + upper_slope * p["var(top)"],
            [p["size: Intercept"] + slope * p["Intercept"] + size_variance] * count,
            p["[top] size: Intercept"] + upper_slope * p["Intercept"] + upper_variance,
        ]
        seen = np.r_[rows.y, np.log(villages["size"]), np.log(rows.area_size.iloc[0])]
        expected.append(stats.multivariate_normal(mean, covariance + np.diag(noise)).logpdf(seen))

    sizes = np.cumsum([0, *(parameter.initial.size for parameter in at.spec.parameters)])
    place = [parameter.name for parameter in at.spec.parameters].index("size_area_innovation")
    nodes, weights = normal_nodes(40)
    points = np.tile(at.theta, (len(nodes), 1))
    points[:, sizes[place] : sizes[place + 1]] = nodes
    found = special.logsumexp(pointwise.log_likelihood(at.spec, points), axis=0, b=weights[:, None])
    np.testing.assert_allclose(found, expected, atol=1e-5)


@slow
def test_three_levels_of_a_binary_outcome_against_a_grid():
    at = Point("b ~ x + (1 | top/g)", design=None, family="bernoulli")
    p, (nodes, weights), expected = at.p, normal_nodes(41), []
    effects = p["var(top)"] ** 0.5 * nodes + p["var(g)"] ** 0.5 * nodes.T
    for _, area in at.rows.groupby("top"):
        given_area = np.ones(len(nodes))
        for _, rows in area.groupby("g"):
            chance = special.expit(effects[:, :, None] + p["Intercept"] + p["x"] * rows.x.to_numpy())
            given_area *= stats.bernoulli.pmf(rows.b.to_numpy(), chance).prod(axis=2) @ weights
        expected.append(np.log(given_area @ weights))
    found = pointwise.log_likelihood(at.spec, at.theta[None, : at.program.shared])[0]
    np.testing.assert_allclose(found, expected, atol=5e-3)


NORMAL, GAMMA = Prior("Normal", mu=0.2, sigma=0.7), Prior("Gamma", alpha=2, beta=3)
PRINTED = {
    "slope": (
        {"cluster_selection": LognormalSize("size")},
        {"size: g effect": NORMAL, "var(size)": GAMMA, "size: z": NORMAL, "size: Intercept": NORMAL}
        | {"propensity: outcome": NORMAL, "propensity: x": NORMAL, "var(propensity)": GAMMA},
    ),
    "correlation": (
        {
            "cluster_selection": HeavyTailedSize("size"),
            "unit_selection": StratifiedPropensity("stratum", covariates=True),
        },
        {"corr(size, g)": Prior("Uniform", lower=-1, upper=1), "var(size)": GAMMA}
        | dict.fromkeys(["stratum: cut 1", "stratum: cut 2", "stratum: outcome", "stratum: x"], NORMAL),
    ),
    "curve": (
        {"cluster_selection": FlexibleSize("size"), "unit_selection": None},
        dict.fromkeys(["size curve of Intercept: 0", "size curve of Intercept: 2"], NORMAL),
    ),
}


@pytest.mark.expects("share the largest size")
@pytest.mark.parametrize("case", ["slope", pytest.param("correlation", marks=slow), pytest.param("curve", marks=slow)])
@pytest.mark.slow
def test_a_prior_on_a_printed_name_is_that_prior_on_what_is_printed(case):
    """Between two points, the density changes as the change of variables says, with a Jacobian by differences."""
    models, priors = PRINTED[case]
    plain, given = (Point("y ~ x + z + (1 | g)", priors=chosen, **models) for chosen in (None, priors))
    starts = np.cumsum([0, *(parameter.initial.size for parameter in given.spec.parameters)])
    by_name = {
        parameter.name: (start, parameter) for start, parameter in zip(starts, given.spec.parameters, strict=False)
    }
    targets = [entry.stage.model.printed()[entry.name] for entry in given.spec.declared.printed]
    columns = [by_name[target.parameter][0] + (target.element or 0) for target in targets]

    def log_prior(prior, value):
        laws = {
            "Normal": lambda mu, sigma: stats.norm(mu, sigma),
            "HalfNormal": lambda sigma: stats.halfnorm(scale=sigma),
            "Gamma": lambda alpha, beta: stats.gamma(alpha, scale=1 / beta),
            "Uniform": lambda lower, upper: stats.uniform(lower, upper - lower),
            "Cauchy": lambda alpha, beta: stats.cauchy(alpha, beta),
            "StudentT": lambda nu, mu, sigma: stats.t(nu, mu, sigma),
        }
        return laws[prior.distribution](**prior.arguments).logpdf(value)

    def unexplained(theta):
        def printed(point):
            moved = theta.copy()
            moved[columns] = point
            return np.array([given.printed(moved)[name] for name in priors])

        new = sum(map(log_prior, priors.values(), printed(theta[columns])))
        new += np.linalg.slogdet(jacobian(printed, theta[columns], 1e-5))[1]
        old = 0.0
        for target, column in zip(targets, columns, strict=True):
            prior = by_name[target.parameter][1].prior
            old += log_prior(prior, prior.constrain(theta[column])) + theta[column] * (prior.support[0] == 0)
        return given.program.density(theta)[0] - plain.program.density(theta)[0] - (new - old)

    moves = 0.3 * np.random.default_rng(1).normal(size=(3, len(given.theta)))
    assert np.ptp([unexplained(given.theta + move) for move in moves]) < 1e-5
