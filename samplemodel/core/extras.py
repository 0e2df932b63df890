"""The libraries that only some users need, and that are installed as extras."""

from importlib import import_module
from typing import Any

from samplemodel.core.errors import InputError


def optional_library(module: str, extra: str, purpose: str) -> Any:
    """`purpose` is the subject of the error's sentence, as in "A scheduler"."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f'{purpose} needs the `{extra}` extra. Install it with: pip install "samplemodel[{extra}]"'
        ) from None
