"""The protocol's mistakes and warnings, in the words of the steps."""

import re

_PLAINER = {
    r"^(\S+): is deterministic \(.*?\), (so .*?); to go live.*": (
        r"The method is deterministic, \2. To go live with it, accept that under Method, Advanced."
    ),
    r"To balance across sites, pool .*": "Remove it from Factors and tick “Balance across sites”.",
    r"Set keep_ratio": "Tick “Keep an unequal ratio” under Method, Advanced",
    r"(with|have) keep_ratio": r"\1 “Keep an unequal ratio” ticked",
    r"a min and a max": "a lowest and a highest value",
    r"^must be less than max$": "must be less than the highest value",
    r"^must be at least min and less than max.*": "must lie between the lowest and highest values",
    r"^must be a valid number.*": "must be a number",
    r"^must be a valid integer.*": "must be a whole number",
    r"^must name at least two levels.*": "name at least two, one on each line",
    r"^must be an IANA time zone, such": "must be one such",
    r"^is required with several visits.*": "is required with several visits",
    r"^rsihr needs a binary response": "needs a yes/no outcome",
    r"covariate \(factor\)": "factor",
    r"\bcovariate": "factor",
    r"\bresponse": "outcome",
    r"^The rule\b": "The method",
    r"\bsites\[(\d+)\](\.rule)?": "a site's own method",
}


def plainly(message: str) -> str:
    for pattern, words in _PLAINER.items():
        # Text in straight quotes is the user's own.
        parts = re.split(r"((?<!\w)'[^']*'(?!\w))", message) if pattern[:2] == r"\b" else [message]
        message = "".join(p if i % 2 else re.sub(pattern, words, p) for i, p in enumerate(parts))
    return message
