"""The kinds of study."""

from ssldcm_pipeline.studies.domains.airline import Airline
from ssldcm_pipeline.studies.domains.base import Domain
from ssldcm_pipeline.studies.domains.hotel import Hotel
from ssldcm_pipeline.studies.domains.own import Own
from ssldcm_pipeline.studies.settings import Study

BUILT_IN = {domain.name: domain for domain in (Hotel(), Airline())}
_ALL: dict[str, Domain] = {"own": Own(), **BUILT_IN}


def domain_of(study: Study) -> Domain:
    return _ALL[study.kind]
