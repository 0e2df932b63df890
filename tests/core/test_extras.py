"""A missing extra names the command that installs it."""

import re
import sys
import tomllib

import pytest
from helpers import ROOT, SIMPLE, survey

from samplemodel import InputError, analyse_each, fay_herriot, read_table

CALLS = {
    ("files", "pyreadstat"): lambda: read_table("data.dta"),
    ("maps", "geopandas"): lambda: fay_herriot("y ~ 1", survey()[:9], "wu", neighbours="map.geojson"),
    ("cluster", "distributed"): lambda: analyse_each(SIMPLE, survey(), each="b", methods=["pw"], scheduler="unused"),
}


@pytest.mark.parametrize(("extra", "library"), CALLS)
def test_a_missing_extra_is_named(extra, library, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    survey().to_stata("data.dta")
    (tmp_path / "map.geojson").write_text("{}")
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=re.escape(f'pip install "samplemodel[{extra}]"')):
        CALLS[extra, library]()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert library in " ".join(project["optional-dependencies"][extra])
