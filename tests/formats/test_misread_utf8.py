"""UTF-8 files that LibreOffice opened as Windows-1252, and saved again."""

import pytest

from app.formats.encodings import is_garbled, ungarbled
from app.formats.tables.reader import read_table
from tests.support.tables import workbook


@pytest.mark.parametrize(
    "content",
    [
        workbook([["ï»¿code", "site"], ["K1", "KÃ¶ln"]]),
        workbook([['ï»¿"code"', "site"], ["K1", "KÃ¶ln"]]),
        workbook([["ï»¿"], ["code", "site"], ["K1", "KÃ¶ln"]]),
        "ï»¿code,site\nK1,KÃ¶ln".encode(),
        '"\ufeff""code""",site\nK1,Köln'.encode(),
    ],
    ids=["xlsx", "quoted", "alone", "csv", "quoted csv"],
)
def test_a_misread_byte_order_mark_hides_no_column_and_restores_the_letters(content):
    table = read_table(content, ["code", "site"])
    assert [row.cells for row in table.rows] == [{"code": "K1", "site": "Köln"}]


def test_only_what_was_utf8_is_restored():
    assert ungarbled("Å\x81Ã³dÅº, Kingâ€™s") == "Łódź, King’s"
    for text in ("SÃO PAULO", "Åse", "Château", "Łódź Â", "„Fuß“"):
        assert ungarbled(text) == text


def test_bytes_that_windows_1252_lacks_are_restored_as_libreoffice_saves_them():
    saved = "Å\uf181Ã³dÅº, TÅ™ebÃ\xadÄ\uf18d"
    assert ungarbled(saved) == "Łódź, Třebíč"
    assert is_garbled(saved)


@pytest.mark.parametrize("name", ["LULEÅ–BODEN", "ITÄ–SAVO", "UMEÅ’S", "UMEÅ\xa0SJUKHUS"])
def test_a_word_in_capitals_that_is_utf8_by_chance_is_kept(name):
    assert not is_garbled(name)
    assert ungarbled(name.encode().decode("cp1252")) == name


def test_capitals_are_restored_where_a_mark_or_another_letter_shows_the_misreading():
    assert read_table("ï»¿site\nKLAIPÄ–DA".encode(), ["site"]).rows[0].at(0) == "KLAIPĖDA"
    for name in ("PANEVĖŽYS", "Šibenik", "MALMÖ", "Gdańsk"):
        assert ungarbled(name.encode().decode("cp1252")) == name


@pytest.mark.parametrize("name", ["Kėdainiai", "RĒZEKNE", "KOŠ-01"])
def test_a_garbled_letter_within_a_word_is_not_taken_for_the_words_end(name):
    garbled = name.encode().decode("cp1252")
    assert is_garbled(garbled)
    assert ungarbled(garbled) == name
