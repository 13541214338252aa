"""Finds a text file's encoding."""

import codecs
import re

from app.engine.fields import invalid

# UTF-32's marks come first, since one begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Western words have few accented letters in a row. Another script, misread, has little else.
_OTHER_SCRIPT = re.compile(r"[^\x00-\x7f\xa0]{4}")


def decode(content: bytes, *, or_western: bool = False) -> str:
    """Unicode, with or without a byte-order mark, or else Windows-1252 if allowed."""
    encoding = _marked(content) or _wide(content)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        text = _western(content) if or_western and not encoding else ""
        if not text:
            line = content.count(b"\n", 0, error.start) + 1
            raise invalid("", f"is not Unicode text at line {line}; save it as UTF-8") from None
    if "\0" in text:
        raise invalid("", "is not text; save it as UTF-8")
    return text.lstrip("\ufeff").removesuffix("\x1a")  # The last ends a file under DOS.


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
    if not content.decode("utf-8", "ignore").isascii():
        return ""
    try:
        text = content.decode("cp1252")
    except UnicodeDecodeError:
        return ""
    return "" if _OTHER_SCRIPT.search(text) else text
