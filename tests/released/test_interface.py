"""Every public name, argument and flag of each release is still there, and means the same by default."""

import inspect
import json
from functools import reduce

import pytest
from released_models import RELEASES

import samplemodel
from samplemodel.cli import commands

pytestmark = pytest.mark.parametrize("release", RELEASES)


def pinned(release, name):
    return json.loads((RELEASES[release] / name).read_text(encoding="utf-8")).items()


def faults(name, released):
    try:
        found = reduce(getattr, name.split("."), samplemodel)
    except AttributeError:
        yield f"{name} is gone"
        return
    now = inspect.signature(found).parameters if released else {}
    positional = [a.name for a in now.values() if a.kind is not a.KEYWORD_ONLY and a.name != "self"]
    for position, argument in enumerate(released):
        called = f"{name}({argument['name']})"
        if argument["name"] not in now:
            yield f"{called} is gone"
        elif argument["positional"] and positional[position : position + 1] != [argument["name"]]:
            yield f"{called} has moved"
        elif "default" in argument and now[argument["name"]].default != argument["default"]:
            yield f"{called} has another default"


def test_names_and_arguments(release):
    assert [fault for name, released in pinned(release, "names.json") for fault in faults(name, released)] == []


def test_flags_and_their_choices(release):
    for entry, choices in pinned(release, "flags.json"):
        command, flag = entry.split()
        [option] = [o for o in commands.commands[command].params if flag in [*o.opts, *o.secondary_opts]]
        for choice in choices:
            assert option.type.convert(choice, option, None) == choice
