"""A model's density and outputs as functions of arrays, from either backend."""

import os
from collections.abc import Callable
from typing import Protocol
from weakref import WeakSet

import numpy as np

from samplemodel.bayes import compat
from samplemodel.bayes.engine.errors import NativeError
from samplemodel.bayes.engine.layout import DRAWN
from samplemodel.bayes.engine.native_backend import NativeBackend
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array
from samplemodel.core.errors import Note, SampleModelWarning, require_choice

BACKENDS = ("auto", "native", "pymc")
# Models that PyMC's backend last served. What is computed after their fit must not go back to the native one.
_served_by_pymc: WeakSet[Specification] = WeakSet()


class Backend(Protocol):
    name: str
    source: str

    def density(self, theta: Array) -> tuple[float, Array]: ...

    def outputs(self, points: Array, width: int) -> Array: ...


class Program:
    """With `backend="auto"`, SAMPLEMODEL_BACKEND decides if it is set. If not, the native backend is tried first, and
    `notes` says why if PyMC's took its place. With None, a model keeps the backend that it last had.
    """

    def __init__(
        self, spec: Specification, on_compile: Callable[[], None] = lambda: None, backend: str | None = None
    ) -> None:
        if backend is None:
            backend = "pymc" if spec in _served_by_pymc else "auto"
        _served_by_pymc.discard(spec)
        require_choice("backend", backend, BACKENDS)
        if backend == "auto":
            backend = os.environ.get("SAMPLEMODEL_BACKEND") or backend
            require_choice("SAMPLEMODEL_BACKEND", backend, BACKENDS)
        self.spec, self._requested, self._on_compile = spec, backend, on_compile
        self.notes: list[Note] = []
        self.shared = sum(parameter.initial.size for parameter in spec.parameters)
        self.size = self.shared + (0 if spec.conjugate else spec.latent.initial.size)
        start = [parameter.prior.unconstrain(parameter.initial).ravel() for parameter in spec.parameters]
        self.start = np.concatenate([*start, np.zeros(self.size - self.shared)])
        self._widths = {
            "beta": len(spec.sample.terms),
            "variance": len(spec.sample.parameters) - len(spec.sample.terms),
            "effects": spec.latent.initial.size,
            "cluster_terms": len(spec.sample.clusters),
            **{f"squares_{name}": matrix.shape[1] for name, matrix in spec.squares.items()},
        }
        self._point = np.r_[self.start[: self.shared], spec.latent.initial]
        self.backend: Backend
        if backend == "pymc":
            self._use_pymc()
            return
        try:
            self.backend = NativeBackend(spec, self.start, self._point, sum(self._widths.values()), on_compile)
        except NativeError as error:
            self.fall_back(error)

    @property
    def source(self) -> str:
        """Where the code came from: "memory", "disk" or "compiled"."""
        return self.backend.source

    def _use_pymc(self) -> None:
        compat.hide_broken_numba()
        from samplemodel.bayes.engine.pymc_backend import pymc_backend_for

        self._on_compile()
        self.backend = pymc_backend_for(self.spec)
        _served_by_pymc.add(self.spec)

    def fall_back(self, error: NativeError) -> None:
        """Change to PyMC's backend, unless the user asked for the native one."""
        if self._requested == "native":
            raise type(error)(f'{error} Fit with backend="pymc", which does not need it.') from error
        text = (
            f"{error} PyMC's own compiler was used in place of the native backend. The posterior is the same, but "
            'takes longer. Choose backend="pymc" to do so without this warning.'
        )
        self.notes.append(Note(text, SampleModelWarning, "sampler.fallback"))
        self._use_pymc()

    def density(self, theta: Array) -> tuple[float, Array]:
        """The log posterior density and its gradient, in PyMC's unconstrained coordinates."""
        assert np.shape(theta) == (self.size,)
        return self.backend.density(np.ascontiguousarray(theta, dtype=np.float64))

    def outputs(self, points: Array, terms: bool = True) -> dict[str, Array]:
        """The graph's outputs for each row of parameters and innovations, with or without the likelihood's `terms`."""
        assert points.shape[1:] == self._point.shape
        widths = {name: width for name, width in self._widths.items() if terms or name in DRAWN}
        out = self.backend.outputs(np.ascontiguousarray(points, dtype=np.float64), sum(widths.values()))
        return dict(zip(widths, np.split(out, np.cumsum(list(widths.values()))[:-1], axis=1), strict=True))
