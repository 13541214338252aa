"""Tables of sites and of people, as they are written: nothing is misread, or dropped unsaid."""

import io

import openpyxl
import pytest

from app.protocol.fields import InvalidInput
from app.protocol.protocol import Protocol
from app.trials.lifecycle.examples import PROTOCOLS
from app.web.protocol_form import rows
from app.web.setup import people, sites
from app.web.setup.steps import new_id
from tests.support.client import ok
from tests.support.pages import Visitor, fields_of, text
from tests.support.setups import go_on

SITES = [{"id": "kings", "name": "King’s College"}, {"id": "leeds", "name": "St James, Leeds"}]
PROTOCOL = Protocol.model_validate(PROTOCOLS["migraine"]["value"])
PROTOCOL = PROTOCOL.model_copy(
    update={"sites": [type(PROTOCOL.sites[0]).model_validate(site) for site in SITES]}
)
ANN = "Ann Lee|ann@x.org"


def given(table):
    if isinstance(table, bytes):
        return {}, {"file": table}
    return {"table": table.replace(" / ", "\r\n")}, {}


def read_sites(table):
    notes = []
    found = rows(sites.with_tables(*given(table), notes), "sites")
    return ["|".join(row.values()) for row in found], notes


def read_people(table):
    notes = []
    found = rows(people.with_tables(*given(table), PROTOCOL, notes), "people")
    fields = ("name", "login", "role", "site")
    return ["|".join(row.get(f, "") for f in fields).rstrip("|") for row in found], notes


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for name, lines in sheets.items():
        sheet = book.create_sheet(name)
        for line in lines:
            sheet.append(line)
    book.save(content)
    return content.getvalue()


def check(result, expected, noted):
    found, notes = result
    assert found == expected
    assert len(notes) == len(noted), notes
    for note, words in zip(notes, noted, strict=True):
        assert words in note


@pytest.mark.parametrize(
    ("table", "expected", "noted"),
    [
        (
            "Name,Id,Capacity / Leeds General,leeds,80 / York Hospital",
            ["Leeds General|leeds|80", "York Hospital"],
            ["gives nothing else: “York Hospital”"],
        ),
        ("Hospital,Name / Leeds,Dr Lee", ["Leeds"], ["“Hospital”, not from “Name”", "“Name”"]),
        ("Name,Site / Ann Lee,York Hospital", ["York Hospital"], ["“Site”, not", "“Name”"]),
        ("Site,Name / 101,Leeds", ["Leeds|101"], ["“Site” was taken as ids"]),
        ("Site,Name / Leeds,Leeds General", ["Leeds General|Leeds"], ["“Site” was taken as ids"]),
        ("Center ID,Center name,Capacity (n) / 01,Leeds,80.0", ["Leeds|01|80"], []),
        ("Name;Cap / A;1.200,00 / B;80,0 / C;80.5", ["A|1200", "B|80", "C|80.5"], []),
        ("Name,Town, / Leeds,Leeds,x", ["Leeds"], ["“Town” and number 3 (no heading)"]),
        ("St James, Leeds", ["St James, Leeds"], []),
        ("St James, Leeds / Guy's, London", ["St James, Leeds", "Guy's, London"], ["commas"]),
        (b'Name\n"St James, Leeds"\nGuy, London\n', ["St James, Leeds", "Guy, London"], []),
        ("North / Centre / Total Care Clinic", ["North", "Centre", "Total Care Clinic"], []),
        ('1. Leeds / 2. "Sf. Ion" Hospital', ["Leeds", '"Sf. Ion" Hospital'], []),
        ("Participating sites / Leeds / Total: 1", ["Leeds"], ["Row 1", "Row 3"]),
        ("ABC trial / Hospital / A / Hospital / B", ["A", "B"], ["ABC trial", "repeats"]),
        (
            "ABC trial / Name,Capacity / (text),(patients) / England: / A,8 / Subtotal,8 / "
            "Name,Capacity / B,9 / Wales total,9 / ,17",
            ["A|8", "B|9"],
            ["above", "units", "title", "a total", "repeats", "a total", "no site's name"],
        ),
        (
            "```markdown / | **Name** | Id | / |:--|--:| / | Leeds | l | / ```",
            ["Leeds|l"],
            ["Row 1", "Row 3", "Row 5"],
        ),
        ("Name,Id / Summit,SUM", ["Summit|SUM"], []),
        ("A / Clinical Center / Hospital Centro", ["A", "Clinical Center", "Hospital Centro"], []),
        ("Clinical Center / A", ["A"], ["taken as the heading"]),
        ("``` / Leeds / ``` / Anything else?", ["Leeds"], ["fence", "fence", "outside"]),
        ("Site / Name / A / Overall", ["A"], ["a heading", "a total"]),
        ("Id,Name / North region / l,Leeds", ["Leeds|l"], ["North region"]),
        pytest.param(
            workbook(Staff=[["Name", "Site"], ["Ann", "A"]], Sites=[["Name", "Cap"], ["A", 80.0]]),
            ["A|80"],
            ["sheet “Staff”"],
            id="two sheets",
        ),
        pytest.param(workbook(One=[[None, "A"], [None, "B"]]), ["A", "B"], [], id="bare column"),
    ],
)
def test_sites_are_read_and_the_rest_is_named(table, expected, noted):
    check(read_sites(table), expected, noted)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("Leeds,leeds,80 / York", "must start with a row of headings"),
        ("Leeds, 80 / York, 40", "must start with a row of headings"),
        ("Name  Id  Capacity / Leeds  leeds  80", "put commas or tabs"),
        ("Where,Capacity / Leeds,80", "none of “Where” and “Capacity”"),
        ("Name,Id / A,a / Id,Name / b,B", "row 3: has other headings"),
        ("Name,Id / St James, Leeds,sj", "row 2: has 3 cells"),
        ("Name,Id / York\tyork", "row 2: has its values in one cell"),
        (b"", "file: is empty"),
        ("Name,Capacity / Total,80", "has no rows"),
        pytest.param(workbook(A=[["Name"], ["x"]], B=[["Name"], ["y"]]), "“A” and “B”", id="book"),
    ],
)
def test_a_table_of_sites_that_cannot_be_told_is_refused(table, words):
    with pytest.raises(InvalidInput, match=words):
        read_sites(table)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("Łódź", "lodz"),
        ("Tromsø–Bærum", "tromso-baerum"),
        ("Gießen", "giessen"),
        ("Đà Nẵng", "da-nang"),
        ("İzmir Diyarbakır", "izmir-diyarbakir"),
        ("King’s", "kings"),
        ("Москва", "moskva"),
        ("Θεσσαλονίκη", "thessaloniki"),
        ("北京医院", "site-2"),
        ("第3医院", "site-3"),
        ("101", "101"),
    ],
)
def test_an_id_keeps_the_letters_of_its_name(name, expected):
    assert new_id(name, {"site"}, "site") == expected


def test_a_site_is_updated_whichever_apostrophe_its_name_has():
    form = {"sites[0].id": "k", "sites[0].name": "King’s", "table": "Name,Cap\nKing's,9"}
    assert [(r["id"], r["capacity"]) for r in rows(sites.with_tables(form, {}, []), "sites")] == [
        ("k", "9")
    ]


@pytest.mark.parametrize(
    ("table", "expected", "noted"),
    [
        ("Ann Lee <ann@x.org>", [ANN], []),
        ('To: "Lee, Ann" <ann@x.org>; Wu, Bo <bo@x.org>;', [ANN, "Bo Wu|bo@x.org"], []),
        ("Ann Lee <ann@x.org>, Bo Wu, RN <bo@x.org>", [ANN, "Bo Wu, RN|bo@x.org"], []),
        ("'ann@x.org' <ann@x.org> / Thanks", ["|ann@x.org"], ["Thanks"]),
        ("Email,Role / Ann Lee <ann@x.org>,CRA", [f"{ANN}|monitor"], []),
        ('Email\tRole / "Lee, Ann" <ann@x.org>\tCRA', [f"{ANN}|monitor"], []),
        ('"Lee, Ann" <ann@x.org>; "Wu, Bo" <bo@x.org>', [ANN, "Bo Wu|bo@x.org"], []),
        ("Name,Role / Ann Lee <ann@x.org>,CRA", [f"{ANN}|monitor"], []),
        ("First name,Last name,Email / Ann,Lee,mailto:ann@x.org", [ANN], []),
        ("Name,Surname,Email / Ann,Lee,ann@x.org / Ann Lee,Lee,ann@x.org", [ANN, ANN], []),
        ("Name;Vorname;E-Mail / Lee;Ann;ann@x.org", [ANN], []),
        ("Name,Surname,Email / Li,Na,li@x.org", ["Li Na|li@x.org"], []),
        (
            "Name,Email,Job title,Site / Ann Lee,ann@x.org,PI,King's College / "
            "Ann Lee,ann@x.org,Nurse,St. James Leeds / Ann Lee,ann@x.org,Monitor,Whole trial",
            [f"{ANN}|investigator|kings", f"{ANN}|site|leeds", f"{ANN}|monitor"],
            [],
        ),
        (
            "Team / Name,Email,Role,Tel / Leeds / Ann Lee,ann@x.org,CRA,1 / Name,Email,Role,Tel",
            [f"{ANN}|monitor"],
            ["“Tel”", "Row 1", "Row 3", "Row 5"],
        ),
        (
            "Name,Email,Job title,Role / Ann Lee,ann@x.org,Pharmacist,Monitor",
            [f"{ANN}|monitor"],
            ["“Role”, not from “Job title”", "“Job title”"],
        ),
        ("Email,Role / a@x.org,Trial statistician", ["|a@x.org|statistician"], ["sees arms"]),
    ],
)
def test_people_are_read_and_the_rest_is_named(table, expected, noted):
    check(read_people(table), expected, noted)


def role_of(title):
    return read_people(f"Email,Role / a@x.org,{title}")[0][0].split("|")[2]


def test_job_titles_give_roles_but_no_vague_one_shows_arms():
    usual = ("Principal Investigator (PI)", "Sub-Investigator", "Investigator", "Co-PI")
    assert set(map(role_of, usual)) == {"investigator"}
    assert set(map(role_of, ("Study co-ordinator", "Research nurse", "Doctor"))) == {"site"}
    vague = ["Blinded statistician", "Analyst", "Data manager", "Depot", "Pharmacy assistant"]
    assert list(map(role_of, vague)) == vague


@pytest.mark.parametrize("line", ["Ann Lee,ann@x.org,Nurse,leeds", "Ann Lee,Nurse,ann@x.org"])
def test_people_without_headings_are_not_taken_for_addresses(line):
    with pytest.raises(InvalidInput, match="must start with a row of headings"):
        read_people(line)


def test_the_pages_show_their_notes_before_going_on(api, store):
    admin, trial = Visitor.holding(api, store, ("admin",)), api.draft(sites=SITES)
    page = admin.get(f"/trials/{trial.id}/setup/sites")
    page = go_on(admin, page, table="Hospital,<b>Lead\nŁódź,Dr Lee", do="later")
    assert "This column was not used: “<b>Lead”." in text(page)
    page = go_on(admin, page)
    assert ok(trial.as_admin("GET", ""))["protocol"]["sites"][2]["id"] == "lodz"

    login = f"ann@{trial.id}.example.org"
    page = go_on(admin, page, table=f"Email,Role,Site,Ends\nAnn O’Lee <{login}>,PI,Łódź,May")
    assert "not used: “Ends”" in text(page)
    assert trial.events("role_granted") == []
    assert fields_of(page)["people[0].login"] == login
    typed = {"people[1].login": f"{login}; b@x.org", "people[1].role": "site"}
    page = go_on(admin, page, typed | {"people[1].site": "leeds"})
    assert "must be one email address" in text(page, 422)
    page = go_on(admin, page, {"people[1].login": f"Ann O'Lee <{login}>"})
    assert f"Ann O’Lee {login}" in text(page)
    assert [event["data"]["site"] for event in trial.events("role_granted")] == ["lodz", "leeds"]


def test_letters_that_a_spreadsheet_garbled_are_restored():
    table = workbook(sites=[["PrÃ¼fzentrum", "Id"], ["Klinik KÃ¶ln", "k"]])
    check(read_sites(table), ["Klinik Köln|k"], ["read as “Klinik Köln”"])
    table = workbook(people=[["ï»¿Name", "Email"], ["JÃ¶rg", "j@x.org"]])
    check(read_people(table), ["Jörg|j@x.org"], [])


@pytest.mark.parametrize("site_id", ["3-Mar", "1.23457E+11", "#REF!", "1001.0"])
def test_a_sites_id_that_a_spreadsheet_changed_is_refused(site_id):
    with pytest.raises(InvalidInput, match=r"row 2, column Id.*spreadsheet"):
        read_sites(f"Name,Id / Leeds,{site_id}")


def test_a_value_that_was_taken_as_empty_or_as_garbled_is_noted():
    result = read_sites("Name,Id,Capacity / Naples,NA,8 / MALMÃ–,lb,n/a")
    noted = ["“NA” in the column “Id”", "“MALMÃ–” looked garbled", "“n/a” in the column"]
    check(result, ["Naples|8", "MALMÖ|lb"], noted)
    check(read_sites("Name,Id / LULEÅ–BODEN,lb"), ["LULEÅ–BODEN|lb"], [])
