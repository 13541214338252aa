"""Finds a text file's encoding."""

import codecs
import re

from app.formats.encodings import codec
from app.protocol.fields import InvalidInput, Mistake, invalid, shorten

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
    return _tidy(_strictly(content, _marked(content) or _wide(content) or "utf-8", "Unicode"))


def decode_table(content: bytes, encoding: str | None = None) -> tuple[str, bool]:
    """The text, and whether Windows-1252 is only a guess. A byte-order mark overrules a name."""
    is_unicode = bool(_marked(content) or _wide(content))
    if encoding and not is_unicode:
        named = codec(encoding)
        if not named.startswith("utf") and not content.isascii() and is_utf8(content):
            raise invalid("", f"is UTF-8, not {shorten(encoding)}; leave the encoding out")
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


def _marked(content: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)


def _wide(content: bytes) -> str | None:
    """Latin letters, digits and separators leave zero bytes in a pattern."""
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
