import dataclasses
import types
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

from samplemodel.core.fingerprint import fingerprint


def defined(code, **names):
    namespace = {"__name__": "mine", **names}
    exec(code, namespace)
    return namespace["made"]


def reading_a_module(value):
    settings = types.ModuleType("settings")
    settings.SHIFT = value
    return defined("def made(data, seed): return settings.SHIFT", settings=settings)


@pytest.mark.parametrize(
    "make",
    [
        reading_a_module,
        lambda value: defined(f"class Own:\n def __call__(self): return {value}\nmade = Own()"),
        lambda value: defined("def made(): return LIMIT", LIMIT=value),
        lambda value: pl.DataFrame({"y": [value]}),
        lambda value: Path(f"file{value}"),
        np.random.default_rng,
    ],
)
def test_a_changed_setting_changes_the_fingerprint(make):
    assert fingerprint(make(1)) == fingerprint(make(1)) != fingerprint(make(2))


def test_numpys_global_state_is_no_setting():
    made = defined("def made(): return law.ppf(0.9), table", law=stats.t(5), table=pd.DataFrame({"cells": [[1], [2]]}))
    before = fingerprint(made)
    stats.norm.rvs()
    assert fingerprint(made) == before


def test_the_order_of_categories_counts_except_for_the_first_journals():
    one, other = (pd.DataFrame({"kind": pd.Categorical(["a", "b"], order)}) for order in (["a", "b"], ["b", "a"]))
    assert fingerprint(one) != fingerprint(other)
    assert fingerprint(one, format_1=True) == fingerprint(other, format_1=True)


def test_a_new_field_at_its_default_changes_nothing():
    old = dataclasses.make_dataclass("Record", ["rows"])
    new = dataclasses.make_dataclass("Record", ["rows", ("more", dict, dataclasses.field(default_factory=dict))])
    old.__module__ = new.__module__ = "samplemodel.survey.record"
    assert fingerprint(old(3)) == fingerprint(new(3)) != fingerprint(new(3, {"a": 1}))
