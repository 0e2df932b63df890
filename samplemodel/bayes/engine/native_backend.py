"""The package's own machine code for a model, joined to one sample's data."""

import ctypes
import threading
from collections.abc import Callable
from importlib.metadata import version

import numpy as np

from samplemodel.bayes.engine import cache, native
from samplemodel.bayes.engine.affine import Affine
from samplemodel.bayes.engine.errors import NativeError
from samplemodel.bayes.engine.ir import BAD_SHAPE, OUT_OF_ROOM
from samplemodel.bayes.engine.layout import SLOT
from samplemodel.bayes.specification import Specification
from samplemodel.core.arrays import Array
from samplemodel.core.errors import InputError, SampleModelError

# Outside the sampler there is scratch memory for this many calls at a time. Any more wait for their turn.
MOST_THREADS = 4
_ADDRESS, _SIZE = ctypes.c_void_p, ctypes.c_uint64
_GRADIENT = ctypes.CFUNCTYPE(ctypes.c_int64, _SIZE, _ADDRESS, _ADDRESS, _ADDRESS, _ADDRESS)
_OUTPUTS = ctypes.CFUNCTYPE(ctypes.c_int64, _SIZE, _SIZE, _ADDRESS, _ADDRESS, _ADDRESS)

# The compiler reads PyTensor's graphs, and the sampler is called through nutpie's private interface.
KNOWN_RELEASES = {"pytensor": ("2.", "3."), "nutpie": ("0.16.",)}

# Machine code cannot be unloaded, so what this process has compiled is kept by structure.
_loaded: dict[str, list[native.Function]] = {}
_lock = threading.Lock()


class NativeBackend:
    """Raises `NativeError` if the code cannot be made, loaded or trusted. Threads may call it at the same time.

    `start` is a point of the density, `point` one of the outputs, and `width` the outputs' total length.
    """

    name = "native"

    def __init__(
        self, spec: Specification, start: Array, point: Array, width: int, on_compile: Callable[[], None]
    ) -> None:
        self.spec, self.size, self.width = spec, len(start), width
        self._identity = Affine.identity(self.size)
        _require_known_libraries()
        native.require_memory()
        # A user's selection model may change at any time, so it is known by its code and not by its `structure`.
        key = repr(spec.structure) if spec.is_builtin else _write_module(spec)
        with _lock:
            self.source, code = ("memory", None) if key in _loaded else ("disk", cache.read(key))
            if self.source == "disk" and code is None:
                on_compile()
                self.source, code = "compiled", native.assemble(_write_module(spec) if spec.is_builtin else key)
                native.rehearse(code)
            self.functions = _loaded[key] if code is None else native.link(code)
            self._gradient, self._outputs = _GRADIENT(self.functions[0].address), _OUTPUTS(self.functions[2].address)
            self._find_room(start, point)
            if self.source == "compiled" or not spec.is_builtin:
                from samplemodel.bayes.engine.audit import audit

                audit(spec, self.density, start)
            # Only code that has passed is kept.
            _loaded[key] = self.functions
            if self.source == "compiled" and code is not None:
                cache.write(key, code)

    def _find_room(self, start: Array, point: Array) -> None:
        """Shapes do not depend on the parameters, so one trial shows how much scratch memory every call needs."""
        self.room, statuses = 2**15, {OUT_OF_ROOM}
        while OUT_OF_ROOM in statuses:
            self.room *= 2
            self._table, self._pool = self.table(self._identity, threads=MOST_THREADS)
            statuses = {self._call_gradient(start)[0], self._call_outputs(point[None], self.width)[0]}
        if BAD_SHAPE in statuses:
            raise InputError("A selection model's arrays do not fit together. Check their lengths and indices.")

    def table(self, affine: Affine, threads: int) -> tuple[Array, Array]:
        """The table and its scratch memory. The caller must keep both, and `affine`, alive while they are used."""
        arrays = (affine.centre, affine.columns, affine.diagonal, affine.slope, affine.curvature)
        assert all(array.flags.c_contiguous and array.dtype == np.float64 for array in arrays)
        pool = np.zeros(threads * self.room + 64, dtype=np.uint8)
        aligned = pool.ctypes.data + -pool.ctypes.data % 64
        addresses = [array.ctypes.data for array in arrays]
        table = [self.size, len(affine.columns), *addresses[:3], len(affine.slope), *addresses[3:]]
        table += [affine.with_model, aligned, threads, self.room]
        slots = [(array.ctypes.data, array.shape) for array in self.spec.data.values()]
        offset = 0
        for parameter in [*self.spec.parameters, self.spec.latent]:
            slots.append((offset, parameter.initial.shape))
            offset += parameter.initial.size
        for address, shape in slots:
            if len(shape) >= SLOT:
                raise InputError(f"A selection model's data may have at most {SLOT - 1} dimensions.")
            table += [address, *shape, *[0] * (SLOT - 1 - len(shape))]
        return np.array(table, dtype=np.int64), pool

    def _call_gradient(self, theta: Array) -> tuple[int, Array]:
        out = np.zeros(self.size + 1)
        address = out.ctypes.data
        return self._gradient(self.size, theta.ctypes.data, address + 8, address, self._table.ctypes.data), out

    def density(self, theta: Array) -> tuple[float, Array]:
        failed, out = self._call_gradient(theta)
        return (-np.inf if failed else float(out[0])), out[1:]

    def _call_outputs(self, points: Array, width: int) -> tuple[int, Array]:
        count, size = points.shape
        out = np.empty((count, width))
        source, target, table = points.ctypes.data, out.ctypes.data, self._table.ctypes.data
        calls = (self._outputs(size, width, source + 8 * size * k, target + 8 * width * k, table) for k in range(count))
        return max(calls, default=0), out

    def outputs(self, points: Array, width: int) -> Array:
        failed, out = self._call_outputs(points, width)
        assert not failed
        return out


def _require_known_libraries() -> None:
    for name, known in KNOWN_RELEASES.items():
        if not (found := version(name)).startswith(known):
            raise NativeError(f"This release of samplemodel does not know {name} {found}.")


def _write_module(spec: Specification) -> str:
    """Imports PyMC, which a model in the cache never needs. A fault of the model's own recurs in the fallback."""
    try:
        from samplemodel.bayes.engine.compiler import write_module

        return write_module(spec)
    except SampleModelError:
        raise
    except Exception as error:
        raise NativeError(f"PyTensor's graph could not be read ({type(error).__name__}: {error}).") from error
