"""Compiles a PyMC model to three C functions: nutpie's gradient and expansion, and the outputs of each draw.

PyMC derives the density and PyTensor its gradient. Their own compilers need over a minute for these graphs, which go
straight to LLVM here in a few seconds. All data are read through a table of addresses and shapes (see `layout`).
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import MergeOptimizer

from samplemodel.bayes.engine import kernels, scalars
from samplemodel.bayes.engine.ir import BAD_SHAPE, REAL, WHOLE, Buffer, Code, Index, Module, Tensor, Value
from samplemodel.bayes.engine.layout import DRAWN, HEADER, SLOT, Header
from samplemodel.bayes.engine.lowering import Lowering
from samplemodel.bayes.graph import Graph, build_graph
from samplemodel.bayes.lazy import double_precision
from samplemodel.bayes.specification import Specification

_DONE, _NOT_FINITE = 0, 4


def _element(theta: Buffer, first: Value, index: Index) -> Value:
    return theta.load([sum(index, first)])


class _Entry:
    """A function with scratch memory, claimed from the table's pool by the first free flag."""

    def __init__(self, module: Module, name: str, arguments: str) -> None:
        self.code = code = Code(module, name, f"{arguments}, ptr %table")
        self.table = code.view("%table", [code.constant(0)], WHOLE)
        turn, again, claimed = code.variable(WHOLE), code.label(), code.label()
        turn.store([], 0)
        code.line(f"br label %{again}\n{again}:")
        scratch = self.word(Header.POOL) + turn.load([]).apply("", "urem", self.word(Header.THREADS)) * self.word(
            Header.ROOM
        )
        turn.add([], code.constant(1))
        self.flag = code.view(scratch, [], WHOLE).pointer
        taken = code.emit(f"atomicrmw xchg ptr {self.flag}, i64 1 acquire", WHOLE)
        code.line(f"br {taken.truth()}, label %{again}, label %{claimed}\n{claimed}:")
        code.use_scratch(scratch + 64, self.word(Header.ROOM) - 64)
        self.size = Value(code, "%size", WHOLE)
        self.x = code.view("%x", [self.size], REAL)

    def word(self, position: int) -> Value:
        return self.table.load([self.code.constant(position)])

    def affine(self) -> tuple[Buffer, Buffer, Buffer]:
        size = self.word(Header.SIZE)
        shapes = {Header.CENTRE: [size], Header.COLUMNS: [size, self.word(Header.SHARED)], Header.DIAGONAL: [size]}
        centre, columns, diagonal = (self.code.view(self.word(place), shape, REAL) for place, shape in shapes.items())
        return centre, columns, diagonal

    def to_model(self) -> Buffer:
        """The model's coordinates θ at the sampler's x."""
        centre, columns, diagonal = self.affine()
        theta = self.code.fill(centre.shape, centre.load)
        self.code.each([self.size], lambda i: theta.add(i, diagonal.load(i) * self.x.load(i)))
        kernels.add_columns(theta, self.word(Header.SHARED), lambda i, k: columns.load([i, k]) * self.x.load([k]))
        return theta

    def to_sampler(self, slope: Buffer, gradient: Buffer) -> None:
        """Add to the `gradient` in x, by the chain rule, the `slope` in θ."""
        _, columns, diagonal = self.affine()
        self.code.each([self.size], lambda i: gradient.add(i, diagonal.load(i) * slope.load(i)))
        shared = replace(gradient, shape=columns.shape[1:])
        kernels.add_column_totals(shared, self.word(Header.SIZE), lambda i, k: columns.load([i, k]) * slope.load([i]))

    def correct(self, value: Buffer, gradient: Buffer) -> None:
        """Add b'x + x'Ax/2 to the density."""
        code, count = self.code, self.word(Header.CORRECTED)
        slope = code.view(self.word(Header.SLOPE), [count], REAL)
        curvature = code.view(self.word(Header.CURVATURE), [count, count], REAL)

        def add(k: Index) -> None:
            bend = code.total([count], lambda i: curvature.load([*i, *k]) * self.x.load(i))
            value.add([], (slope.load(k) + bend * 0.5) * self.x.load(k))
            gradient.add(k, slope.load(k) + bend)

        code.each([count], add)

    def evaluate(self, spec: Specification, graph: Graph, outputs: list[Any], theta: Buffer) -> list[Tensor]:
        model, code, known = graph.model, self.code, {}
        values = [model.rvs_to_values[variable] for variable in model.free_RVs]
        for position, variable in enumerate([*(model[name] for name in spec.data), *values]):
            slot = HEADER + SLOT * position
            first, *shape = (self.word(slot + k) for k in range(1 + variable.ndim))
            if position < len(spec.data):
                known[variable] = code.view(first, shape, REAL if variable.dtype.startswith("float") else WHOLE).tensor
            else:
                known[variable] = Tensor(shape, partial(_element, theta, first))
        merged = FunctionGraph(list(known), outputs, clone=False)
        MergeOptimizer().rewrite(merged)
        return Lowering(code, known, checked=not spec.is_builtin).run(merged.outputs)

    def write(self, vectors: list[Tensor], out: Buffer, start: Value, last: bool = True) -> Value:
        """Scalars and vectors, end to end from `start`. The `last` must fill `out` exactly. Returns where they end."""
        end = sum((self.code.size(x.shape) for x in vectors), start)
        self.code.require(end.compare("eq" if last else "le", self.code.size(out.shape)), BAD_SHAPE)
        for vector in vectors:

            def copy(index: Index, vector: Tensor = vector, start: Value = start) -> None:
                out.store([sum(index, start)], vector.at(index))

            self.code.each(vector.shape, copy)
            start += self.code.size(vector.shape)
        return end

    def finish(self) -> None:
        self.code.finish(f"store atomic i64 0, ptr {self.flag} release, align 8")


def _gradient(module: Module, spec: Specification) -> None:
    graph = build_graph(spec, latent=not spec.conjugate, fused=True)
    density = graph.model.logp()
    slopes = pt.grad(
        density, [graph.model.rvs_to_values[v] for v in graph.model.free_RVs], disconnected_inputs="ignore"
    )
    entry = _Entry(module, "gradient", "i64 %size, ptr %x, ptr %gradient, ptr %value")
    code, size = entry.code, entry.word(Header.SIZE)
    slope, total = code.allocate([size]), code.view("%value", [], REAL)
    gradient = code.view("%gradient", [entry.size], REAL)
    total.store([], 0.0)
    code.each([entry.size], lambda i: gradient.store(i, 0.0))
    entry.correct(total, gradient)
    code.require(entry.word(Header.WITH_MODEL), _DONE)
    value, *parts = entry.evaluate(spec, graph, [density, *slopes], entry.to_model())
    entry.write(parts, slope, code.constant(0))
    total.add([], value.at([]))
    entry.to_sampler(slope, gradient)
    code.require(scalars.absolute(code.total([size], slope.load) + value.at([])) < math.inf, _NOT_FINITE)
    entry.finish()


@pytensor.config.change_flags(traceback__limit=0)  # Recording where each node was made takes a quarter of the time.
@double_precision()
def write_module(spec: Specification) -> str:
    """The LLVM source, which also identifies the model."""
    module, arguments = Module(), "i64 %size, i64 %width, ptr %x, ptr %out"
    _gradient(module, spec)
    entry = _Entry(module, "expand", arguments)
    theta, out = entry.to_model(), entry.code.view("%out", [entry.size], REAL)
    entry.code.each(out.shape, lambda i: out.store(i, theta.load(i)))
    entry.finish()

    graph, entry = build_graph(spec, latent=True, fused=True), _Entry(module, "outputs", arguments)
    width = Value(entry.code, "%width", WHOLE)
    outputs, out = (
        graph.model.replace_rvs_by_values(list(graph.outputs.values())),
        entry.code.view("%out", [width], REAL),
    )
    # The first outputs seldom need a pass over the rows. A caller who wants no others leaves no room for them.
    first = entry.evaluate(spec, graph, outputs[: len(DRAWN)], entry.x)
    end = entry.write(first, out, entry.code.constant(0), last=False)
    entry.code.require(end < width, _DONE)
    entry.write(entry.evaluate(spec, graph, outputs[len(DRAWN) :], entry.x), out, end)
    entry.finish()
    return str(module)
