"""No files of the package import each other in a circle, and none uses another's private names."""

import ast
import graphlib
import re

import pytest
from helpers import ROOT


def package():
    """Each module's syntax tree, by its dotted name."""
    paths = sorted((ROOT / "samplemodel").rglob("*.py"))
    names = [".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__") for path in paths]
    return {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in zip(names, paths, strict=True)}


def imported_modules(tree, modules):
    """Wherever the import stands: at the top, inside a function, or under TYPE_CHECKING."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute."
            for alias in node.names:
                yield f"{node.module}.{alias.name}" if f"{node.module}.{alias.name}" in modules else node.module


def circle(modules):
    """The modules of one circle, or nothing."""
    graph = {name: set(imported_modules(tree, modules)) & set(modules) for name, tree in modules.items()}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1][::-1]
    return []


def is_private(name):
    """Names such as `__len__` and `_repr_html_` are protocols."""
    return name.startswith("_") and not name.endswith("_")


def private_definitions(tree):
    for node in ast.walk(tree):
        match node:
            case (
                ast.FunctionDef(name=name)
                | ast.ClassDef(name=name)
                | ast.Name(id=name, ctx=ast.Store())
                | ast.Attribute(value=ast.Name(id="self"), attr=name, ctx=ast.Store())
            ) if is_private(name):
                yield name


def trespasses(modules):
    """Each use of a private name that only other modules of the package define."""
    defined = {name: set(private_definitions(tree)) for name, tree in modules.items()}
    anywhere = set().union(*defined.values())
    for module, tree in modules.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module in modules:
                yield from (f"{module}:{node.lineno} {a.name}" for a in node.names if a.name in anywhere)
            elif isinstance(node, ast.Attribute) and node.attr in anywhere - defined[module]:
                yield f"{module}:{node.lineno} {node.attr}"


def test_no_import_circles():
    assert circle(package()) == []


def test_no_module_uses_the_private_names_of_another():
    assert list(trespasses(package())) == []


@pytest.mark.parametrize(
    "back", ["import p.a", "from p import a", "def f():\n from p.a import x", "if TYPE_CHECKING:\n from p.a import X"]
)
def test_a_circle_is_found_however_it_is_closed(back):
    sources = {"p": "", "p.a": "from p.b import y", "p.b": back}
    assert set(circle({name: ast.parse(text) for name, text in sources.items()})) == {"p.a", "p.b"}


@pytest.mark.parametrize("use", ["from a import _helper", "a._helper()", "thing._state", "thing._state = 2"])
def test_a_private_name_is_found_however_it_is_used(use):
    owner = "def _helper(): ...\nclass A:\n def f(self, other): self._state = other._state"
    assert len(list(trespasses({"a": ast.parse(owner), "b": ast.parse(use)}))) == 1


def test_every_note_has_a_code_with_a_scope():
    for module, tree in package().items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Note":
                codes = [*node.args[2:], *(word.value for word in node.keywords if word.arg == "code")]
                assert len(codes) == 1, f"{module}:{node.lineno}"
                assert not isinstance(codes[0], ast.Constant) or re.fullmatch(r"[a-z]+\.[a-z0-9-]+", codes[0].value)
