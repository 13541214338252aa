"""The titles under which exports give a row's site and its patient."""

import re

from app.protocol.fields import fold

_KIND = "(id|identifier|code|name|label|number|num|no|nr|abbreviation)?"
_SITE = re.compile(
    "(study|trial|clinical|recruiting|recruitment|enrol+ing|randomi[sz]ing|investigator|participant)?"
    f"(site|centre|center|centro|centrum|zentrum|studienzentrum|prüfzentrum){_KIND}"
    f"|(redcap)?(dataaccessgroup|dag){_KIND}|institute{_KIND}"
)
_PLACE = re.compile("(hospital|clinic|institution|facility|location|practice)(name|code)?")
_PATIENT = re.compile(
    f"(patient|pat|pt|participant|u?subject|u?subj|record|case|person){_KIND}"
    "|(study|screening|randomi[sz]ation)(id|number|no)|p?id"
)


def is_site(title: str) -> bool:
    return _SITE.fullmatch(_letters(title)) is not None


def is_place(title: str) -> bool:
    """It may hold the site, or a ward, or anything else."""
    return _PLACE.fullmatch(_letters(title)) is not None


def is_patient(title: str) -> bool:
    return _PATIENT.fullmatch(_letters(title)) is not None


def _letters(title: str) -> str:
    return re.sub(r"[\W_]", "", fold(title[:100]))
