"""The titles under which exports give a row's site, its patient and its visit."""

import re
from collections.abc import Callable, Mapping, Sequence

from app.formats.tables.cells import Cell
from app.protocol.fields import fold


def _letters(title: str) -> str:
    return re.sub(r"[\W_]", "", fold(title[:100]))


def _title_test(pattern: str) -> Callable[[str], bool]:
    """Whether a title is this, apart from its case, spaces and punctuation."""
    return lambda title: re.fullmatch(pattern, _letters(title)) is not None


_KIND = "(id|identifier|code|name|label|number|num|no|nr|abbreviation)?"
is_site = _title_test(
    "(study|trial|clinical|recruiting|recruitment|enrol+ing|randomi[sz]ing|investigator|participant)?"
    f"(site|centre|center|centro|centrum|zentrum|studienzentrum|prüfzentrum){_KIND}"
    f"|(redcap)?(dataaccessgroup|dag){_KIND}|institute{_KIND}"
)
# It may hold the site, or a ward, or anything else.
is_place = _title_test("(hospital|clinic|institution|facility|location|practice)(name|code)?")
is_patient = _title_test(
    f"(patient|pat|pt|participant|u?subject|u?subj|record|case|person){_KIND}"
    "|(study|screening|randomi[sz]ation)(id|number|no)|p?id"
)
# It is REDCap's, and shows that each row holds only the forms of one event.
is_event = _title_test("(redcap)?(eventname|repeatinstrument|repeatinstance)")
is_visit = _title_test(f"(a?visit|event|week|month|day|time|timepoint|period){_KIND}")
is_arm = _title_test(
    "(randomi[sz](ed|ation)|allocated|assigned|study|treatment)?"
    "(arm|group|treatment|treat|trt(01)?[ap]?|rx|allocation)(cd|code|name)?"
)
is_allocation_time = _title_test(
    "(date|time|datetime)(of)?(rand|alloc|enrol).*|(rand|alloc|enrol).*(date|time|dt|dtc|dat|at|on)"
)
# R and pandas write their rows' names first, under this title or none.
is_row_name = _title_test("(rownames?)?")


def names_events(title: str) -> bool:
    """It tells REDCap's events, or its repeats of a form, apart."""
    return is_event(title) and "instrument" not in title.lower()


def is_patient_at_site(title: str) -> bool:
    """CDISC's SUBJID is the id that the site wrote. USUBJID puts the study's before it."""
    return is_patient(title) and not _letters(title).startswith("usubj")


def names_the_study(place: int, titles: Mapping[int, str], rows: Sequence[Sequence[Cell]]) -> bool:
    """CDISC's STUDYID is the trial's, and REDCap's study_id the patient's. The values tell."""

    def count(place: int) -> int:
        return len({row[place] for row in rows if place < len(row) and row[place]})

    if not (is_patient(titles[place]) and _letters(titles[place]).startswith("study")):
        return False
    others = [i for i, title in titles.items() if i != place and is_patient(title)]
    if (own := count(place)) <= 1:
        return bool(others) or len(rows) > 1
    return any("subj" in _letters(titles[i]) and count(i) > own for i in others)


def may_mark_censoring(title: str) -> bool:
    """In such a column, 1 may stand for no event."""
    return bool(re.search("cens|cnsr|alive", title.casefold()))
