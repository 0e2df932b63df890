"""Priors and sampled parameters, described without PyMC."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError, listing, require_choice

_REAL_LINE = {
    "Normal": ("mu", "sigma"),
    "StudentT": ("nu", "mu", "sigma"),
    "Cauchy": ("alpha", "beta"),
    "Laplace": ("mu", "b"),
    "Flat": (),
}
_POSITIVE = {
    "HalfNormal": ("sigma",),
    "HalfStudentT": ("nu", "sigma"),
    "HalfCauchy": ("beta",),
    "Exponential": ("lam",),
    "Gamma": ("alpha", "beta"),
    "InverseGamma": ("alpha", "beta"),
    "LogNormal": ("mu", "sigma"),
    "HalfFlat": (),
}
_ARGUMENTS = {**_REAL_LINE, **_POSITIVE, "Uniform": ("lower", "upper")}


class Prior:
    """A prior, by its PyMC name and arguments: `Prior("Normal", mu=0, sigma=5)`.

    Coefficients take Normal, StudentT, Cauchy, Laplace or Flat. Standard deviations and variances take HalfNormal,
    HalfStudentT, HalfCauchy, Exponential, Gamma, InverseGamma, LogNormal, HalfFlat or Uniform.

    Parameters
    ----------
    distribution
        One of those names.
    arguments
        Its numbers, under the names that PyMC gives them.
    """

    def __init__(self, distribution: str, **arguments: float) -> None:
        require_choice("A prior's distribution", distribution, _ARGUMENTS)
        expected = _ARGUMENTS[distribution]
        if set(arguments) != set(expected):
            raise InputError(f"A {distribution} prior takes the arguments ({listing(expected)}), all by name.")
        for name, value in arguments.items():
            signed = name in ("mu", "lower", "upper") or (distribution, name) == ("Cauchy", "alpha")
            if not isinstance(value, Real) or not np.isfinite(float(value)) or not (signed or float(value) > 0):
                kind = "finite" if signed else "positive"
                raise InputError(f"{name} of a {distribution} prior must be a {kind} number, not {value!r}.")
        if distribution == "Uniform" and arguments["lower"] >= arguments["upper"]:
            raise InputError("A Uniform prior needs lower < upper.")
        self.distribution = distribution
        self.arguments = {name: float(arguments[name]) for name in expected}

    @property
    def support(self) -> tuple[float, float]:
        if self.distribution == "Uniform":
            return self.arguments["lower"], self.arguments["upper"]
        return (0.0 if self.distribution in _POSITIVE else -np.inf), np.inf

    def _law(self) -> Any:
        """SciPy's, in PyMC's parametrisation; None for a flat prior. `_folded` says whether to take its size."""
        from scipy import stats

        a = self.arguments
        laws = {
            "Normal": lambda: stats.norm(a["mu"], a["sigma"]),
            "StudentT": lambda: stats.t(a["nu"], a["mu"], a["sigma"]),
            "Cauchy": lambda: stats.cauchy(a["alpha"], a["beta"]),
            "Laplace": lambda: stats.laplace(a["mu"], a["b"]),
            "HalfNormal": lambda: stats.norm(0, a["sigma"]),
            "HalfStudentT": lambda: stats.t(a["nu"], 0, a["sigma"]),
            "HalfCauchy": lambda: stats.cauchy(0, a["beta"]),
            "Exponential": lambda: stats.expon(0, 1 / a["lam"]),
            "Gamma": lambda: stats.gamma(a["alpha"], 0, 1 / a["beta"]),
            "InverseGamma": lambda: stats.invgamma(a["alpha"], 0, a["beta"]),
            "LogNormal": lambda: stats.lognorm(a["sigma"], 0, np.exp(a["mu"])),
            "Uniform": lambda: stats.uniform(a["lower"], a["upper"] - a["lower"]),
        }
        return laws.get(self.distribution, lambda: None)()

    @property
    def _folded(self) -> bool:
        return self.distribution.startswith("Half")

    def log_density(self, values: Array) -> Array:
        """At `values` within the support. That of a flat prior is 0."""
        if self.distribution.removeprefix("Half") in ("Normal", "StudentT"):
            # Every saved fit needs the default priors, and importing SciPy's laws takes longer than a small fit.
            sigma, nu = self.arguments["sigma"], self.arguments.get("nu")
            square = ((values - self.arguments.get("mu", 0.0)) / sigma) ** 2
            if nu is None:
                return np.log((1 + self._folded) / sigma) - (np.log(2 * np.pi) + square) / 2
            constant = np.log((1 + self._folded) / sigma) - special.betaln(0.5, nu / 2) - np.log(nu) / 2
            return constant - (nu + 1) / 2 * np.log1p(square / nu)
        law = self._law()
        return np.zeros(np.shape(values)) if law is None else law.logpdf(values) + np.log(2) * self._folded

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """An array of this `shape`, from the generator `rng`."""
        if (law := self._law()) is None:
            raise InputError(f"A {self.distribution} prior has no draws. Use proper priors, such as the defaults.")
        values = law.rvs(shape, random_state=rng)
        return np.abs(values) if self._folded else values

    def unconstrain(self, value: Array) -> Array:
        """PyMC's default transform. A start value outside the support is moved inside it."""
        lower, upper = self.support
        if np.isfinite(upper):
            return special.logit(np.clip((value - lower) / (upper - lower), 1e-4, 1 - 1e-4))
        return np.log(value) if lower == 0 else value

    def constrain(self, value: Array) -> Array:
        lower, upper = self.support
        if np.isfinite(upper):
            return lower + (upper - lower) * special.expit(value)
        return np.exp(value) if lower == 0 else value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and (self.distribution, self.arguments) == (other.distribution, other.arguments)

    def __hash__(self) -> int:
        return hash((self.distribution, *self.arguments.values()))

    def __repr__(self) -> str:
        arguments = (f"{name}={value:.12g}" for name, value in self.arguments.items())
        return f"Prior({', '.join([repr(self.distribution), *arguments])})"


class InheritedPriors(dict[str, Prior]):
    """Priors that were written for another model. One on a parameter that this model lacks lapses, with a note."""


class Printed(NamedTuple):
    """A reported parameter that can take a prior in place of the sampled `parameter`, or of one `element` of it.

    `needs` gives other reported parameters that must then have a prior too, with a default for each.
    """

    parameter: str
    element: int | None = None
    support: tuple[float, float] = (-np.inf, np.inf)
    needs: tuple[tuple[str, Prior], ...] = ()


def normal(sigma: float, mu: float = 0.0) -> Prior:
    return Prior("Normal", mu=mu, sigma=sigma)


def pinned(value: float) -> Prior:
    """Holds a parameter at `value` without changing the graph, and so without compiling again."""
    return normal(1e-4, value)


@dataclass(frozen=True, eq=False)
class Parameter:
    """A sampled scalar or vector. `start` gives its shape and the first guess at its value.

    Parameters
    ----------
    name
        By which a `Scope` and `Draws` know it.
    prior
        Its default `Prior`.
    latent
        Whether it belongs to single clusters, so that its `prior` is part of the model and not a belief.
    """

    name: str
    prior: Prior
    start: Array | float
    latent: bool = False

    @property
    def initial(self) -> Array:
        return np.asarray(self.start, dtype=float)
