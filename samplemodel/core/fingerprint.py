"""A digest of a run's definition, so that it is resumed only under the settings that began it."""

import dataclasses
import functools
import hashlib
import inspect
import os
import pickle
import sys
import types
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


def fingerprint(value: Any, format_1: bool = False) -> str:
    """A digest of data, and of the code of users' functions with what they refer to. Library code counts by name.

    A table's categories count in their order, which decides references and signs. Study journals of `format_1` lack
    them, and count a field's default if a factory makes it.
    """
    return hashlib.sha256(repr(_described(value, (), format_1)).encode()).hexdigest()


def _described(value: Any, path: tuple[int, ...], format_1: bool) -> Any:
    if value is None or isinstance(value, str | bytes | int | float | complex | range | np.generic | os.PathLike):
        return repr(value)
    if id(value) in path or len(path) > 12:
        return "..."

    if value is np.random.get_state.__self__:  # type: ignore[attr-defined]
        return "NumPy's global generator, to which SciPy's distributions refer"

    def inner(*parts: Any) -> list[Any]:
        return [_described(part, (*path, id(value)), format_1) for part in parts]

    if isinstance(value, np.ndarray):
        return inner(*value.flat) if value.dtype == object else hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, pd.DataFrame | pd.Series):
        table = pd.DataFrame(value).apply(lambda column: column.astype(str) if column.dtype == object else column)
        orders = [list(kind.categories) for kind in pd.DataFrame(value).dtypes if isinstance(kind, pd.CategoricalDtype)]
        return inner(list(table.columns), pd.util.hash_pandas_object(table).to_numpy(), *([] if format_1 else orders))
    if hasattr(type(value), "to_pandas"):
        return inner(value.to_pandas())
    if isinstance(value, Mapping):
        return inner(*value.items())
    if isinstance(value, list | tuple):
        return inner(*value)
    if isinstance(value, set | frozenset):
        return sorted(map(repr, inner(*value)))
    if isinstance(value, functools.partial):
        return inner(value.func, value.args, value.keywords)
    if isinstance(value, types.MethodType):
        return inner(value.__func__, value.__self__)
    if isinstance(value, types.CodeType):
        return inner(value.co_code, value.co_consts, value.co_names)
    if isinstance(value, types.FunctionType):
        if str(value.__module__).startswith("samplemodel."):
            value = inspect.unwrap(value)
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        if _is_library(value.__module__):
            return [value.__qualname__, *inner(cells)]
        used = _reachable(value.__globals__, _names(value.__code__))
        return inner(value.__code__, value.__defaults__, value.__kwdefaults__, cells, used)
    if isinstance(value, type):
        return [value.__name__, *inner(members)] if (members := _members(value)) else value.__name__
    if isinstance(value, types.ModuleType) or (hasattr(value, "__name__") and not hasattr(value, "__dict__")):
        return value.__name__
    if not hasattr(value, "__dict__"):
        try:
            return hashlib.sha256(pickle.dumps(value, 4)).hexdigest()
        except (pickle.PicklingError, TypeError):
            return type(value).__name__
    own = vars(value)
    if dataclasses.is_dataclass(value):
        # Defaults are left out, so that a new optional argument does not strand a saved run.
        given = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
        own = {field.name: part for field, part in given if inner(part) != inner(_default(field, format_1))}
    return inner(type(value), own)


def _default(field: dataclasses.Field[Any], format_1: bool) -> Any:
    return field.default if format_1 or field.default_factory is dataclasses.MISSING else field.default_factory()


def _names(code: types.CodeType) -> list[str]:
    return [
        *code.co_names,
        *(name for part in code.co_consts if isinstance(part, types.CodeType) for name in _names(part)),
    ]


def _is_library(module: str | None) -> bool:
    top = (module or "builtins").partition(".")[0]
    place = str(getattr(sys.modules.get(top), "__file__", ""))
    return (
        top == "samplemodel" or top in sys.stdlib_module_names or "site-packages" in place or "dist-packages" in place
    )


def _reachable(namespace: Mapping[str, Any], names: list[str], depth: int = 3) -> dict[str, Any]:
    """What code that uses these names can read, also through the user's own modules."""
    return {
        name: _reachable(vars(found), names, depth - 1)
        if isinstance(found := namespace[name], types.ModuleType) and depth and not _is_library(found.__name__)
        else found
        for name in names
        if name in namespace
    }


def _members(kind: type) -> dict[str, Any]:
    """The methods and constants that the user wrote."""
    own = [vars(base) for base in reversed(kind.__mro__) if not _is_library(base.__module__)]
    return {
        name: getattr(member, "__func__", None) or getattr(member, "fget", member)
        for members in own
        for name, member in members.items()
        if not name.startswith(("__", "_abc")) or name in ("__init__", "__post_init__", "__call__")
    }
