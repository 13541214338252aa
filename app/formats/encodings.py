"""A text file's encoding: those that a user may name, and how an unnamed one is found."""

import codecs
import re
from contextlib import suppress
from typing import Annotated

from pydantic import AfterValidator, Field

from app.protocol.fields import InvalidInput, Mistake, invalid, shorten
from app.protocol.messages import coded

# The encodings that a user may name, and the signs that an unnamed one was guessed wrongly.


COMMON_ENCODINGS = {
    "utf-8": "Unicode",
    "windows-1252": "Western European",
    "windows-1250": "Central European",
    "windows-1257": "Baltic",
    "windows-1251": "Cyrillic",
    "windows-1253": "Greek",
    "windows-1254": "Turkish",
    "windows-1255": "Hebrew",
    "windows-1256": "Arabic",
    "windows-1258": "Vietnamese",
    "windows-874": "Thai",
    "shift_jis": "Japanese",
    "gb18030": "Simplified Chinese",
    "big5": "Traditional Chinese",
    "euc-kr": "Korean",
    "macintosh": "Western European, old Mac",
    "cp850": "Western European, DOS",
}
NAME_THE_ENCODING = "name the file's encoding, such as windows-1251, or save it as UTF-8"

# Python has codecs that are no character set, such as unicode_escape and punycode.
_CHARACTER_SET = re.compile(r"utf-(8|16|32)|ascii|cp\d|iso\d|mac-|koi8|euc_|shift_|gb|big5|tis-")
# Windows saves a superset under each of these names.
_SUPERSETS = {"shift_jis": "cp932", "gb2312": "gbk", "euc_kr": "cp949", "big5": "cp950"}

_VOWEL = "[aeiouyáéíóúäöüâîô]"
# Letters with the same byte in the Western, Central European and Turkish code pages, and those
# that differ but stand where their double would not: ø in Søren, unlike ř in Dvořák.
_WESTERN = re.compile(
    rf"[áàâäçéëíîóôöúüß]|(?<={_VOWEL})ñ(?={_VOWEL})|[ãõ](?=[eo])"
    rf"|(?<!{_VOWEL})[åæøè](?!{_VOWEL})|(?<=i)è(?=[gmrv]e)"
)
_WESTERN_PUNCTUATION = re.compile(r"\xa0|(?<=[a-z])’(?=[a-z])|(?<=[a-z0-9 ])–(?=[0-9 ])")
# A word in capitals and the mark after it, as in LULEÅ–BODEN, can be valid UTF-8 by chance.
_WORD_END = re.compile("(?<=[A-Z]{2})[ÄÅ][–—’”\xa0](?![-_])")


def codec(name: str) -> str:
    """Python's name for a character set. Raises InvalidInput."""
    plain = re.sub(r"^(windows|win|cp)[-_ ]?(?=\d)", "cp", name.strip().lower())
    with suppress(LookupError, ValueError):
        found = codecs.lookup("cp932" if plain == "cp31j" else plain).name
        if _CHARACTER_SET.match(found):
            return _SUPERSETS.get(found, found)
    examples = "utf-8, windows-1251, iso-8859-7 or shift_jis"
    raise invalid("", f"must be an encoding such as {examples}, not '{shorten(name)}'")


def _known(name: str) -> str:
    codec(name)
    return name


Encoding = Annotated[str, Field(max_length=40), AfterValidator(_known)]
ENCODING_HELP = "Of a CSV or TSV file that is not Unicode, such as `windows-1251` or `shift_jis`."


def is_plainly_western(text: str) -> bool:
    """Whether text that was read as Windows-1252 is unlikely to be another code page's."""
    if text.isascii():
        return True
    text = _WESTERN_PUNCTUATION.sub(" ", text.lower())
    words = re.findall(r"[^\W\d_]+", text)
    is_latin = all(2 * sum(map(str.isascii, word)) >= len(word) for word in words)
    return is_latin and _WESTERN.sub("", text).isascii()


def is_garbled(text: str) -> bool:
    """Whether an earlier program lost its letters, or took UTF-8 for Windows-1252."""
    return "\ufffd" in text or "??" in text or ungarbled(text) != text


def ungarbled(text: str, *, is_misread: bool = False) -> str:
    """UTF-8 that a spreadsheet took for Windows-1252, as it was written. Other text is kept.

    So is text that could be either, unless its file is known to be misread.
    """
    signs = text if is_misread or text.isascii() else _WORD_END.sub("", text)
    if not signs.isascii() and re.search("[ÂÃÄÅÎÏÐÑâ]|^ï»¿", text):
        with suppress(UnicodeError):
            # Windows-1252 lacks five bytes. They are read as in Latin-1, or LibreOffice adds F100.
            plain = text.translate({0xF100 + byte: byte for byte in b"\x81\x8d\x8f\x90\x9d"})
            content = b"".join(c.encode("latin-1" if c <= "\xff" else "cp1252") for c in plain)
            return content.decode("utf-8-sig")
    return text


# UTF-32's marks come first, since one begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Western words have few accented letters in a row. Another script, misread, has little else.
_PUNCTUATION = "\xa0„“”‚‘’«»‹›…–—°²³®™·•"
_OTHER_SCRIPT = re.compile(rf"[^\x00-\x7f{_PUNCTUATION}]{{4}}")
# The bytes of a letter and the punctuation after it, as in „Fuß“, can be valid UTF-8 by chance.
# After Â, Ã or â they are far more likely to be UTF-8 in earnest.
_BY_CHANCE = re.compile(rf"[^\x00-\x7fÂÃâ][{_PUNCTUATION}]+")


def decode(content: bytes) -> str:
    """Unicode, with or without a byte-order mark."""
    return _tidy(_strictly(content, _unicode_form(content) or "utf-8", "Unicode"))


def decode_table(content: bytes, encoding: str | None = None) -> tuple[str, bool]:
    """The text, and whether Windows-1252 is only a guess. A byte-order mark overrules a name."""
    is_unicode = bool(_unicode_form(content))
    if encoding and not is_unicode:
        named = codec(encoding)
        if not named.startswith("utf") and not content.isascii() and is_utf8(content):
            template = "is UTF-8, not {encoding}; leave the encoding out"
            raise invalid("", coded("wrong_encoding", template, encoding=shorten(encoding)))
        return _tidy(_strictly(content, named, shorten(encoding))), False
    if not is_unicode and not is_utf8(content) and (text := _western(content)):
        return _tidy(text), True
    return decode(content), False


class WrongEncoding(InvalidInput):
    """The bytes do not fit the encoding."""


def _strictly(content: bytes, encoding: str, name: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = len((content[: error.start] + b".").splitlines())
        cause = f"is not {name} text at line {line}"
        raise WrongEncoding(Mistake("", f"{cause}; save it as UTF-8")) from None


def _tidy(text: str) -> str:
    if "\0" in text:
        raise invalid("", "is not text; save it as UTF-8")
    return text.lstrip("\ufeff").removesuffix("\x1a")  # The last ends a file under DOS.


def is_utf8(content: bytes) -> bool:
    return content.decode("utf-8", "ignore").encode() == content


def _unicode_form(content: bytes) -> str | None:
    """By its mark, or else the pattern of zero bytes that Latin letters and digits leave."""
    for mark, name in _MARKS.items():
        if content.startswith(mark):
            return name
    start = content[:4000]
    zeros = tuple(2 * start[i::4].count(0) > len(start[i::4]) for i in range(4))
    return {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
    }.get((zeros[0], zeros[1], zeros[2], zeros[3]))


def _western(content: bytes) -> str:
    """Empty if part of the file is UTF-8 or another code page, as names would be garbled."""
    try:
        text = content.decode("cp1252")
    except UnicodeDecodeError:
        return ""
    if not _BY_CHANCE.sub(" ", text).encode("cp1252").decode("utf-8", "ignore").isascii():
        return ""
    return "" if _OTHER_SCRIPT.search(text) else text
