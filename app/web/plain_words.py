"""Restates, for a person at a page, what the services say to a program.

A refusal names fields as the API has them, since a programmer needs those names. The console has
no such fields, only labels and buttons. tests/web/test_plain_words.py finds any that is missed.
"""

import re
from collections.abc import Callable

from app.api import problems
from app.api.problems import Problem

_ASK = "Tell whoever runs this service."
# Each is a whole phrase of the services' own, so that no word of a user's is taken for one.
_PHRASES = {
    "send a correction with a reason": "choose Correct beside it on the patient's record",
    "To put a value right, send a correction": "To put a value right, correct the patient's record",
    "; send a correction": "; correct it on the patient's record",
    "confirm that it is outside the range (outside_range)": "tick that it is outside the range",
    "state allocated_at": "say when it was given",
    "set acknowledge_predictable to true": "accept that it can be predicted",
    "as is any coin with p or chance 1": "as is any method that always gives the favoured arm",
    "Set keep_ratio": "Choose to keep the ratio for every patient",
    "must be off with keep_ratio": "must be off if the ratio is kept for every patient",
    "must be 'planned' with keep_ratio": "must be planned if the ratio is kept for every patient",
    "or have keep_ratio": "or one that is kept for every patient",
    "pool the history and name the covariate site, in lower case": "tick that on the form instead",
    "stratified_random needs": "stratified randomization needs",
    "its protocol does not set kits to true": "it was set up without them",
    "must stay true: the supplier": "must stay on: the supplier",
    "add it under add_sites": "add it as a new site",
    "change it under sites": "change it in the list of sites",
    "use add_sites": "add a site instead",
    "was used for another request": "was already sent with other choices; open the page again",
    "is not a known field": "is not a known setting",
    "must be an object, in braces": "is incomplete",
    "must be 32 bytes written as 64 hex digits": "must be 64 characters, from 0 to 9 and a to f",
    "or codes is required, and not both": "give a batch or the kits' codes, and not both",
    "needs the type 'binary'": "are only for a yes/no outcome",
    'two values, such as ["no", "yes"]': "two values, such as no and yes",
    ', for example {"type": "ar1", "rho": 0.3}': "",
    "listed in EQUIPOISE_OUTBOUND_HOSTS": "allowed; ask them to add it",
    "The worker has no mail server: set its EQUIPOISE_SMTP_URL.": f"No mail server is set. {_ASK}",
    "The worker lacks the secret key: set its EQUIPOISE_SECRET_KEY.": f"A key is missing. {_ASK}",
    "Send the same request again shortly": "Try again shortly",
    "The service failed (request ": "The service failed (reference ",
    "blocks or big_stick": "blocks or the big stick",
    "approved, send the same request again": "approved, collect it under Safeguards",
    ", with `equipoise admin-link` or `equipoise reset-second-factor`": "",
    "Nothing was drawn.": "Nobody was randomized.",
    "No such route; leave out the final slash": "No such page; leave out the final slash",
    "No such route": "No such page",
}
_PATTERNS: list[tuple[str, str | Callable[[re.Match[str]], str]]] = [
    (r"must be a valid integer(, (unable to parse|got a) [\w ]+)?", "must be a whole number"),
    (r", unable to parse string as a number", ""),
    (r"must be a valid boolean(, unable to interpret input)?", "must be yes or no"),
    (r"must be a valid string", "must be text"),
    (r"must be a valid (list|dictionary)", "is incomplete"),
    (
        r"must be a valid date(time| or datetime| in the format YYYY-MM-DD)?, .*",
        "must be a real date",
    ),
    (r"(^|\(|; )covariates\.(?=[^;]*: )", r"\1"),
    (r"(^|; )eligibility\.(?=[^;]*: )", r"\1question "),
    (r"^The rule of sites\[(\d+)\]", lambda m: f"The rule of site {int(m[1]) + 1}"),
    (r"^sites\[(\d+)\]\.rule has", lambda m: f"The rule of site {int(m[1]) + 1} has"),
    (r"^sites\[(\d+)\]\.rule\.coin: ", lambda m: f"The method of site {int(m[1]) + 1} "),
    (r"^rule\.coin: ", "The method "),
    (
        r"^The body may have at most ([\d,]+) bytes.*",
        lambda m: f"At most {m[1]} bytes can be sent at once. Go back, and choose a smaller file.",
    ),
]
# The user's own name follows each of these.
_NAMED = {
    "covariates.": "",
    "eligibility.": "Question ",
    "counts.": "Kits of ",
    "add_levels.": "Levels to add to ",
}
_FIELDS = {
    "patient_id": "patient id",
    "patient_ids": "patient ids",
    "allocated_at": "time",
    "request_id": "this form",
    "add_sites": "new site",
    "add_arms": "arms to add",
    "close_arms": "arms to close",
    "per_arm": "numbers of kits",
    "acknowledge_predictable": "accepting a predictable method",
    "body": "form",
}
_HEADINGS = {
    400: "This did not work",
    401: "You need to sign in",
    403: "You cannot do this",
    404: "Not found",
    405: "This page cannot be opened that way",
    409: "This cannot be done now",
    410: "This link no longer works",
    413: "This is too large",
    422: "This address cannot be used",
    429: "Too many attempts",
    503: "The service is busy",
}


def message(text: str) -> str:
    for said, plain in _PHRASES.items():
        text = text.replace(said, plain)
    for pattern, replacement in _PATTERNS:
        text = re.sub(pattern, replacement, text)
    return text


def field(path: str) -> str:
    """For a mistake whose field is not on the page: `sites[0].time_zone` is `Site 1, time zone`."""
    for prefix, plain in _NAMED.items():
        if path.startswith(prefix):
            return plain + path.removeprefix(prefix)
    if not re.fullmatch(r"[a-z_]+(\[\d+\]|\.[a-z_]+)*", path):
        return path  # A place in a file, such as a row and a column
    words = []
    for name, index in re.findall(r"([a-z_]+)(?:\[(\d+)\])?", path):
        plain = _FIELDS.get(name, name.replace("_", " "))
        words.append(f"{plain.removesuffix('s')} {int(index) + 1}" if index else plain)
    return ", ".join(words).capitalize()


def heading(problem: Problem) -> str:
    return _HEADINGS.get(problem.status, "Something went wrong")


def explanation(problem: Problem) -> str:
    """Of a refusal that takes the whole page."""
    if isinstance(problem, problems.MethodNotAllowed):
        return "Go back, and use the page's own links and buttons."
    if isinstance(problem, problems.Invalid):
        return "Part of it is not valid, perhaps because the link was cut short or mistyped."
    if problem.mistakes and problem.detail == "; ".join(map(str, problem.mistakes)):
        parts = ((field(each.field), message(each.message)) for each in problem.mistakes)
        return "; ".join(": ".join(filter(None, part)) for part in parts)
    return message(problem.detail)
