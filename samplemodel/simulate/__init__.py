"""Populations, sampling designs, and a runner for simulation studies."""

from samplemodel.simulate.census import Census
from samplemodel.simulate.designs import (
    Selection,
    inclusion_probabilities,
    rao_hartley_cochran,
    sampford,
    simple_random,
    stratified,
    systematic_pps,
)
from samplemodel.simulate.health import health_survey
from samplemodel.simulate.population import Population
from samplemodel.simulate.poverty import poverty_files, poverty_population, poverty_sample
from samplemodel.simulate.recovery import recovery_study
from samplemodel.simulate.runner import run_study
from samplemodel.simulate.studies import STUDIES, named_study
from samplemodel.simulate.studies.areas import area_study
from samplemodel.simulate.studies.composite import composite_population, composite_sample
from samplemodel.simulate.studies.el_multilevel import el_population, el_sample
from samplemodel.simulate.studies.nonresponse import nonresponse_study
from samplemodel.simulate.studies.pml_logistic import logistic_population, logistic_sample
from samplemodel.simulate.studies.real import census_study, real_study
from samplemodel.simulate.studies.rhc import rhc_population, rhc_sample
from samplemodel.simulate.studies.schools import school_population, school_sample
from samplemodel.simulate.study import Scenario, Study
from samplemodel.simulate.summary import StudyResult

__all__ = [
    "STUDIES",
    "Census",
    "Population",
    "Scenario",
    "Selection",
    "Study",
    "StudyResult",
    "area_study",
    "census_study",
    "composite_population",
    "composite_sample",
    "el_population",
    "el_sample",
    "health_survey",
    "inclusion_probabilities",
    "logistic_population",
    "logistic_sample",
    "named_study",
    "nonresponse_study",
    "poverty_files",
    "poverty_population",
    "poverty_sample",
    "rao_hartley_cochran",
    "real_study",
    "recovery_study",
    "rhc_population",
    "rhc_sample",
    "run_study",
    "sampford",
    "school_population",
    "school_sample",
    "simple_random",
    "stratified",
    "systematic_pps",
]
