"""PyMC and PyTensor, imported at first use: a fit whose machine code is cached needs neither."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

Tensor = Any


class _LazyModule:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("__"):
            raise AttributeError(attribute)
        return getattr(import_module(self._name), attribute)


pm: Any = _LazyModule("pymc")
pt: Any = _LazyModule("pytensor.tensor")


@contextmanager
def double_precision() -> Iterator[None]:
    """For building and compiling graphs, whatever floatX the user's PyTensor has for other work."""
    with import_module("pytensor").config.change_flags(floatX="float64"):
        yield


def normal_cdf(x: Tensor) -> Tensor:
    return 0.5 * pt.erfc(-x * 0.7071067811865476)


def normal_logpdf(x: Tensor, sd: Tensor = 1.0) -> Tensor:
    return -0.5 * pt.sqr(x / sd) - pt.log(pt.cast(sd, "float64")) - pt.constant(0.9189385332046727, dtype="float64")


def sum_by(values: Tensor, index: Tensor, like: Tensor) -> Tensor:
    """The sum of `values` in each group of `index`, as a vector as long as `like`."""
    return pt.inc_subtensor(pt.zeros_like(like)[index], values)


def log_sum_exp(terms: list[Tensor]) -> Tensor:
    total = terms[0]
    for term in terms[1:]:
        total = total + pt.softplus(term - total)
    return total


def log_sum_exp_along(terms: Tensor, axis: int) -> Tensor:
    from pytensor.gradient import disconnected_grad

    largest = disconnected_grad(terms.max(axis=axis))
    return largest + pt.log(pt.exp(terms - pt.expand_dims(largest, axis)).sum(axis=axis))
