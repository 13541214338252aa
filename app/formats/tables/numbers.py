"""Numbers written with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable

_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")  # 1,234 is about one, or a thousand.


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[0-9]*|[1-9][0-9]{{0,2}}(?:[{thousands} '’\xa0\u202f][0-9]{{3}})+"
    return re.compile(rf"([+-]?(?:{whole}))(?:[{decimal}]([0-9]*))?([eE][+-]?[0-9]+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class Ambiguous(ValueError):
    """A number that the rest of its file does not settle."""


def decimal_mark(texts: Iterable[str], separator: str) -> str | None:
    """The mark that a file's numbers show, or else the usual one for its separator."""
    shown = set()
    for text in texts:
        if ("." in text or "," in text) and len(found := _readings(text)) == 1:
            shown |= set(found)
    if shown:
        return shown.pop() if len(shown) == 1 else None
    return "," if separator == ";" else "."


def read_number(text: str, mark: str | None) -> float | None:
    """None if it is no number. A lone mark before three digits must be the file's decimal mark."""
    found = _readings(text)
    if either := _EITHER.fullmatch(text.replace("−", "-")):
        if either[1] != mark:
            one, other = sorted(found.values(), key=abs)
            raise Ambiguous(
                f"'{text}' could be {one:.12g} or {other:.12g}; "
                "use one decimal mark throughout, and no thousands separator"
            )
        return found[either[1]]
    return next(iter(found.values()), None)


def _readings(text: str) -> dict[str, float]:
    """The number under each decimal mark that it fits."""
    found = {}
    for mark, pattern in _PATTERNS.items():
        if match := pattern.fullmatch(text.replace("−", "-")):
            whole, fraction = re.sub(r"[^0-9+-]", "", match[1]), match[2] or ""
            if whole.lstrip("+-") or fraction:
                found[mark] = float(f"{whole}.{fraction}{match[3] or ''}")
    return found
