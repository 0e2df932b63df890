import pytest
from helpers import SIMPLE, survey

import samplemodel
from samplemodel import DataWarning, SampleModelError, SampleModelWarning, pw


def test_a_warning_points_to_the_users_own_line():
    with pytest.warns(DataWarning, match="only 10 clusters") as caught:
        pw(SIMPLE, survey(clusters=10))
    assert {warning.filename for warning in caught} == {__file__}


def test_a_warning_stays_with_its_result():
    with pytest.warns(DataWarning) as caught:
        result = pw(SIMPLE, survey(clusters=10))
    kept = [(note.text, note.category) for note in result.notes if note.category]
    assert kept == [(str(warning.message), warning.category) for warning in caught]


def test_every_class_of_error_or_warning_has_the_packages_base():
    classes = [each for each in (getattr(samplemodel, name) for name in samplemodel.__all__) if isinstance(each, type)]
    found = [each for each in classes if issubclass(each, Exception)]
    assert DataWarning in found
    for each in found:
        assert issubclass(each, SampleModelWarning if issubclass(each, Warning) else SampleModelError)
