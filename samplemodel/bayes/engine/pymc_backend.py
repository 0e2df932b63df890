"""The same functions from PyMC's own compiler: slower to make and to run, but in need of nothing private."""

import threading
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import Mode, get_default_mode

from samplemodel.bayes.engine import native
from samplemodel.bayes.engine.errors import NativeError
from samplemodel.bayes.graph import build_graph
from samplemodel.bayes.lazy import double_precision
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array

# Rewriting a graph only slows the interpreter, which runs fused operations one element at a time.
INTERPRETER = Mode("py", None)


def _jit_works() -> bool:
    try:
        native.require_memory()
        native.rehearse(native.assemble(native.SMALLEST_MODULE), again=True)
        native.link(native.assemble(native.SMALLEST_MODULE))
    except NativeError:
        return False
    return True


def choose_mode() -> Any:
    """PyTensor's default, unless that is Numba, which shares the native backend's JIT, and the JIT does not work.

    Then C++ is next best, and without a C++ compiler the graph is interpreted.
    """
    default = get_default_mode()
    uses_numba = "numba" in type(default.linker).__module__
    if uses_numba and _jit_works():
        return default
    if not pytensor.config.cxx:
        return INTERPRETER
    return Mode("cvm", "fast_run") if uses_numba else default


@double_precision()
def flat_function(spec: Specification, model: Any, outputs: list[Any], mode: Any) -> Callable[[Array], Array]:
    """From a vector of the model's unconstrained variables to the `outputs`, end to end."""
    inputs = [model.rvs_to_values[variable] for variable in model.free_RVs]
    shapes = [parameter.initial.shape for parameter in [*spec.parameters, spec.latent][: len(inputs)]]
    ends = np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1]
    function = pm.compile(inputs, outputs, mode=mode, on_unused_input="ignore")
    lock = threading.Lock()  # A PyTensor function keeps its work arrays between calls.

    def call(theta: Array) -> Array:
        pieces = [piece.reshape(shape) for piece, shape in zip(np.split(theta, ends), shapes, strict=True)]
        with lock, np.errstate(all="ignore"):
            return np.concatenate([np.ravel(part) for part in function(*pieces)])

    return call


@double_precision()
def density_function(spec: Specification, mode: Any, gradient: bool = True) -> Callable[[Array], Array]:
    """The log density, followed by its gradient."""
    model = build_graph(spec, latent=not spec.conjugate).model
    density, inputs = model.logp(), [model.rvs_to_values[variable] for variable in model.free_RVs]
    slopes = pt.grad(density, inputs, disconnected_inputs="ignore") if gradient else []
    return flat_function(spec, model, [density, *slopes], mode)


class PymcBackend:
    """Compiles each function when it is first called."""

    name, source = "pymc", "compiled"

    def __init__(self, spec: Specification) -> None:
        self.spec, self.mode = spec, choose_mode()

    @cached_property
    def _density(self) -> Callable[[Array], Array]:
        return density_function(self.spec, self.mode)

    @cached_property
    @double_precision()
    def _outputs(self) -> Callable[[Array], Array]:
        graph = build_graph(self.spec, latent=True)
        outputs = graph.model.replace_rvs_by_values(list(graph.outputs.values()))
        return flat_function(self.spec, graph.model, outputs, self.mode)

    def density(self, theta: Array) -> tuple[float, Array]:
        found = self._density(theta)
        return (float(found[0]) if np.isfinite(found).all() else -np.inf), found[1:]

    def outputs(self, points: Array, width: int) -> Array:
        return np.array([self._outputs(point)[:width] for point in points])


@lru_cache(maxsize=2)
def pymc_backend_for(spec: Specification) -> PymcBackend:
    """The latest are kept, so that a fit's log-likelihood needs no second compilation."""
    return PymcBackend(spec)
