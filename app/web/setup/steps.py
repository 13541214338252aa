"""The steps of a protocol. Each shows its part as a form, and puts that form back."""

import re
import unicodedata
from collections.abc import Collection
from contextlib import suppress
from itertools import chain, count
from typing import NamedTuple

from app.formats.tables.titles import is_site
from app.protocol import limits
from app.protocol.fields import InvalidInput, Mistake, fold, parse
from app.protocol.messages import on_page
from app.protocol.protocol import SITE
from app.protocol.rules import FixedTarget
from app.protocol.variables import Categorical, Continuous
from app.web.protocol_form import (
    FLAG,
    NUMBER,
    NUMBERS,
    Doc,
    Form,
    of_step,
    rows,
    shown,
    update,
    with_rows,
)

# The letters that do not come apart into a plain one and its accent: Latin, Greek and Cyrillic.
_PAIRS = """
    ł:l ø:o đ:d ð:d þ:th æ:ae œ:oe ı:i ħ:h ŧ:t ŋ:ng ə:e ɛ:e ɔ:o ɓ:b ɗ:d ƙ:k α:a β:v γ:g δ:d ε:e
    ζ:z η:i θ:th ι:i κ:k λ:l μ:m ν:n ξ:x ο:o π:p ρ:r σ:s τ:t υ:y φ:f χ:ch ψ:ps ω:o а:a б:b в:v
    г:g д:d е:e ж:zh з:z и:i к:k л:l м:m н:n о:o п:p р:r с:s т:t у:u ф:f х:kh ц:ts ч:ch ш:sh
    щ:shch ъ: ы:y ь: э:e ю:yu я:ya і:i є:ye ґ:g ђ:dj ј:j љ:lj њ:nj ћ:c џ:dz ѕ:dz ә:a ғ:g қ:q ң:n
    ө:o ұ:u ү:u һ:h ': ’: ‘: ʼ: ʻ:
"""
_SPELLINGS = {ord(pair[0]): pair[2:] for pair in _PAIRS.split()}


class Step:
    """It changes only what it shows, so a protocol keeps whatever else it holds."""

    name: str  # As in fields.yaml
    title: str  # In the list of steps
    heading: str
    other_parts: tuple[str, ...] = ()  # What it shows that fields.yaml does not list under it

    def __init__(self) -> None:
        self.fields = of_step(self.name)
        # The protocol's fields, and the form's own, whose mistakes it shows
        self.parts = (*{each.part for each in self.fields}, *self.other_parts)

    def form(self, document: Doc) -> dict[str, str]:
        return shown(document, self.fields)

    def first_form(self, document: Doc) -> dict[str, str]:
        """For a new trial, before anything has been chosen here."""
        return self.form(document)

    def tidy(self, form: Form) -> dict[str, str]:
        """The form as it is kept, with no blank rows."""
        return dict(form)

    def apply(self, form: Form, document: Doc) -> list[Mistake]:
        """Change the document. Gives the mistakes that the protocol's own checks would miss."""
        update(document, form, self.fields)
        return []

    def stand_in(self, document: Doc) -> None:
        """Fill this part with something harmless, so that the other steps can be checked."""

    def place(self, mistake: Mistake, document: Doc) -> Mistake:
        """One of the protocol's mistakes, under the name of the field that shows it."""
        return mistake


def new_id(words: str, taken: Collection[str], fallback: str) -> str:
    """Such as st-james-hospital. `taken` is in lower case."""
    apart = unicodedata.normalize("NFKD", words).casefold()
    plain = "".join(c for c in apart if unicodedata.category(c) not in ("Mn", "Cf"))
    plain = plain.replace("ου", "ou").translate(_SPELLINGS)
    whole = "-".join(re.findall("[a-z0-9]+", plain))
    if not re.search("[a-z]", whole) and any(map(str.isalpha, plain)):
        # Of a name in another script, only digits remain.
        whole = f"{fallback}-{whole}".rstrip("-")
    stem = (whole if len(whole) <= 32 else whole[:33].rpartition("-")[0] or whole[:32]) or fallback
    numbered = (f"{stem}-{n}" for n in count(2))
    return next(each for each in chain([stem], numbered) if each not in taken)


class Arms(Step):
    """The first step: what the trial is called, its arms and their ratio, and who is blinded."""

    name, title, heading = "arms", "Arms", "The trial and its arms"
    other_parts = ("control", "rule.target.ratio")

    def form(self, document: Doc) -> dict[str, str]:
        arms = document["arms"]
        open_arms = [arm for arm in arms if arm not in document.get("closed_arms", [])]
        shares = dict(zip(open_arms, document["rule"]["target"].get("ratio", []), strict=False))
        listed = [{"name": arm, "share": NUMBER.write(shares.get(arm, 1))} for arm in arms]
        control = arms.index(document.get("control", arms[0]))
        return with_rows(super().form(document), "arms", listed) | {"control": f"arms[{control}]"}

    def tidy(self, form: Form) -> dict[str, str]:
        control = form.get("control", "")
        listed = rows({**form, f"{control}.is_control": "on"}, "arms", ("share", "is_control"))
        places = [f"arms[{i}]" for i, row in enumerate(listed) if row.pop("is_control", "")]
        return with_rows(form, "arms", listed) | {"control": "".join(places)}

    def apply(self, form: Form, document: Doc) -> list[Mistake]:
        mistakes, listed = super().apply(form, document), rows(form, "arms")
        if "title" not in document and "id" not in document:
            mistakes.append(Mistake("title", "is required"))
        if len(listed) < 2:
            return [*mistakes, Mistake("arms", "name at least two")]
        arms = document["arms"] = [row.get("name", "") for row in listed]
        control = {f"arms[{i}]": arm for i, arm in enumerate(arms)}.get(form.get("control", ""))
        if control is None:
            mistakes.append(Mistake("arms", "choose which one is the control"))
            document.pop("control", None)
        elif control != document.get("control", arms[0]):
            document["control"] = control
        ratio = [NUMBER.read(row.get("share") or "1") for row in listed]
        for i, share in enumerate(ratio):
            if isinstance(share, str) or not 1e-6 <= share <= 1e6:
                mistakes.append(Mistake(f"arms[{i}].share", "must be a number such as 1 or 2"))
                ratio[i] = 1
        if form.get("rule.target.type") == "fixed" != document["rule"]["target"]["type"]:
            document["rule"]["target"] = {"type": "fixed"}  # On one page, Method is sent too.
        _set_ratio(document["rule"]["target"], ratio)
        return mistakes

    def place(self, mistake: Mistake, document: Doc) -> Mistake:
        if re.fullmatch(r"arms\[\d+\]", mistake.field):
            return Mistake(f"{mistake.field}.name", mistake.message)
        is_of_arms = mistake.field.startswith(("control", "rule"))
        return Mistake("arms", mistake.message) if is_of_arms else mistake


def _set_ratio(target: Doc, ratio: list[float]) -> None:
    before = target.get("ratio") or [1] * len(ratio)
    if target["type"] != "fixed" or ratio == before:
        return
    target["ratio"] = ratio
    new = FixedTarget(type="fixed", ratio=ratio[:20])
    if new.is_equal or not new.whole_ratio(len(ratio)):
        target.pop("keep_ratio", None)
    elif len(set(before)) == 1:
        target["keep_ratio"] = True


_HOSPITAL = re.compile("(hospital|clinic|institution)s?( name| code| id)?|(site|centre|center)s")
_USE_THE_BOX = (
    "so each site would be asked for it, and could name another. Remove it and tick “Balance "
    "across sites”"
)


class Factors(Step):
    """The factors that the arms are balanced on. The site is a tick box, and never a row."""

    name, title, heading = "factors", "Factors", "Factors to balance"

    def form(self, document: Doc) -> dict[str, str]:
        form = super().form({**document, "covariates": _asked(document)})
        return form | {"balance_sites": FLAG.write(_place_of_site(document) is not None)}

    def tidy(self, form: Form) -> dict[str, str]:
        return with_rows(
            form, "covariates", rows(form, "covariates", ignoring=["type", "cut_side"])
        )

    def apply(self, form: Form, document: Doc) -> list[Mistake]:
        place = _place_of_site(document)
        site = {"name": SITE, "type": "categorical"}
        if place is not None:
            site = document["covariates"].pop(place)
        super().apply(form, document)
        covariates = document["covariates"]
        # One that was typed as `site` would become the site without a word.
        mistakes = [_named_like_site(i) for i, c in enumerate(covariates) if c.get("name") == SITE]
        if form.get("balance_sites"):
            document["history"] = "pooled"
            if not mistakes:
                covariates.insert(len(covariates) if place is None else place, site)
        else:
            document.setdefault("history", "per_site")
        return mistakes

    def place(self, mistake: Mistake, document: Doc) -> Mistake:
        site = _place_of_site(document)
        found = re.match(r"covariates\[(\d+)\](.*)", mistake.field)
        if found is None or site is None or int(found[1]) < site:
            return mistake
        if int(found[1]) == site:
            return Mistake("balance_sites", f"the list of sites {on_page(mistake.message)}")
        return Mistake(f"covariates[{int(found[1]) - 1}]{found[2]}", mistake.message)


def factors_like_the_site(document: Doc) -> list[Mistake]:
    """A site that is asked where it is can name another, and so randomize in its stratum.

    The console refuses such a factor, though the API would only warn.
    """
    known = [{fold(site.get(key, "")) for site in document["sites"]} for key in ("id", "name")]
    mistakes = []
    for i, each in enumerate(_asked(document)):
        name, levels = each.get("name", ""), set(map(fold, each.get("levels", [])))
        if is_site(name) or _HOSPITAL.fullmatch(fold(name)):
            mistakes.append(_named_like_site(i))
        elif len(levels) > 1 and levels in known:
            message = f"are the trial's sites, {_USE_THE_BOX}"
            mistakes.append(Mistake(f"covariates[{i}].levels", message))
    return mistakes


def _named_like_site(i: int) -> Mistake:
    other = "If you mean something else, give it a fuller name, such as “Tumour site”"
    return Mistake(f"covariates[{i}].name", f"looks like the site, {_USE_THE_BOX}. {other}")


def _place_of_site(document: Doc) -> int | None:
    names = [each.get("name") for each in document["covariates"]]
    return names.index(SITE) if document["history"] == "pooled" and SITE in names else None


def _asked(document: Doc) -> list[Doc]:
    place = _place_of_site(document)
    return [each for i, each in enumerate(document["covariates"]) if i != place]


_USES_BANDS = ("minimization", "blocks", "big_stick", "stratified_random")


class Recommendation(NamedTuple):
    coin: str
    why: str


def recommended(document: Doc) -> Recommendation:
    """As a design study would advise. Before there is one, this is the best guess."""
    if _place_of_site(document) is not None and len(document["sites"]) > limits.COLUMNS:
        return Recommendation("minimization", "it can balance across this many sites")
    balanced = "your factors" if _asked(document) else "the arms"
    target = document["rule"].get("target", {})
    if target.get("type", "fixed") != "fixed":
        why = f"it follows shares that change, balances {balanced}, and is hard to guess"
        return Recommendation("tracking", why)
    if len(set(target.get("ratio", []))) > 1:
        why = f"it keeps your ratio, balances {balanced}, and is hard to guess"
        return Recommendation("tracking", why)
    if not _asked(document):
        return Recommendation("big_stick", "it keeps the arms close, and is hard to guess")
    return Recommendation("atkinson", f"it balances {balanced} well, and is hard to guess")


def unbanded(document: Doc, form: Form) -> list[str]:
    """The numbers that some methods need cut into bands, and that Factors left whole."""
    numbers = [c for c in document["covariates"] if c.get("type") == "continuous" and "name" in c]
    return [c["name"] for c in numbers if not c.get("cuts") or form.get(f"bands.{c['name']}")]


def levels_to_cap(document: Doc) -> dict[str, list[str]]:
    """By factor, its categories or bands. One that is not yet valid is left out."""
    found = {}
    for each in _asked(document):
        with suppress(InvalidInput):
            is_number = each.get("type") == "continuous"
            factor = parse(Continuous, each) if is_number else parse(Categorical, each)
            found[factor.name] = factor.levels
    return {name: levels for name, levels in found.items() if len(levels) > 1}


class Method(Step):
    """How each patient's arm is chosen. One method is recommended, from the earlier steps."""

    name, title, heading = "method", "Method", "Method of randomization"
    other_parts = ("bands",)

    def form(self, document: Doc) -> dict[str, str]:
        form = super().form(document)
        usual = {name: text for name, text in _usual_settings(document).items() if not form[name]}
        return form | usual

    def first_form(self, document: Doc) -> dict[str, str]:
        return self.form(document) | {"rule.coin.type": recommended(document).coin}

    def tidy(self, form: Form) -> dict[str, str]:
        return {name: text for name, text in form.items() if name != "rule.target.ratio"}

    def apply(self, form: Form, document: Doc) -> list[Mistake]:
        if not form.get("rule.coin.type"):
            return [Mistake("rule.coin.type", "choose one")]
        ratio = NUMBERS.write(document["rule"]["target"].get("ratio", []))
        whole = {"rule.target.type": "fixed", **form, "rule.target.ratio": ratio}
        mistakes = super().apply(whole, document)
        for each in document["covariates"] if form["rule.coin.type"] in _USES_BANDS else ():
            field = f"bands.{each.get('name')}"
            if each.get("type") != "continuous" or each.get("cuts"):
                continue
            if cuts := NUMBERS.read(form.get(field, "")):
                try:
                    banded = parse(Continuous, {**each, "cuts": cuts, "cut_side": "upper"})
                    each |= banded.model_dump(include={"cuts", "cut_side"})
                except InvalidInput as error:
                    own = (m for m in error.mistakes if m.field.startswith("cuts"))
                    mistakes += [Mistake(field, m.message) for m in own]
        return mistakes

    def stand_in(self, document: Doc) -> None:
        document["rule"] = {"coin": {"type": "random"}}

    def place(self, mistake: Mistake, document: Doc) -> Mistake:
        if mistake.code == "needs_cuts" and mistake.field == "rule.coin":
            field = f"bands.{mistake.values['name']}"
            return Mistake(field, "minimization needs at least one cut point")
        return mistake


def _usual_settings(document: Doc) -> dict[str, str]:
    """Those that depend on the arms, so that any method can be chosen without opening Advanced."""
    arms = max(len(document["arms"]), 2)
    ratio = document["rule"].get("target", {}).get("ratio")
    sizes = FixedTarget.model_construct(type="fixed", ratio=ratio).usual_block_sizes(arms)
    shares = [0.7, 0.3] if arms == 2 else [0.5, *[0.5 / (arms - 1)] * (arms - 1)]
    settings = {
        "rule.coin.sizes": NUMBERS.write(sizes),
        "rule.target.proportions": NUMBERS.write(shares),
    }
    target = document["rule"].get("target", {})
    is_unchosen = target.get("type") == "fixed" or target == {"type": "ranked"}
    return settings | ({"rule.target.floor": "0.1"} if is_unchosen and arms <= 10 else {})


_NONE = "none"
_WORDS = ("without_event", "with_event")  # In the order of the outcome's levels
_OPPOSITE = {"lower": "higher", "higher": "lower"}  # Fewer events are a longer time to one.


class Outcome(Step):
    """The outcome that sites record: yes or no, a number, a time, or none. And the looks at it."""

    name, title, heading = "outcome", "Outcome", "Primary outcome"

    def form(self, document: Doc) -> dict[str, str]:
        response = {"type": "continuous", **document.get("response", {"type": _NONE})}
        form = super().form({**document, "response": response})
        if response["type"] == "time_to_event":
            form["event_is"] = _OPPOSITE[form.pop("response.better")]
        if response["type"] == "binary":
            form |= dict(zip(_WORDS, response["levels"], strict=True))
            form["event_is"] = form.pop("response.better")
        return form

    def first_form(self, document: Doc) -> dict[str, str]:
        return self.form(document) | {"response.type": ""}

    def apply(self, form: Form, document: Doc) -> list[Mistake]:
        kind = form.get("response.type")
        if not kind:
            self.stand_in(document)
            return [Mistake("response.type", "choose one")]
        if kind == _NONE:
            document.pop("response", None)
            document.pop("interim", None)
            return []
        document.get("response", {}).setdefault("type", "continuous")
        super().apply(form, document)
        if kind == "time_to_event" and form.get("event_is") in _OPPOSITE:
            document["response"]["better"] = _OPPOSITE[form["event_is"]]
        if kind != "binary":
            return []
        words = {name: form.get(name, "").strip() for name in _WORDS}
        document["response"]["levels"] = [text or name for name, text in words.items()]
        if form.get("event_is"):
            document["response"]["better"] = form["event_is"]
        return [Mistake(name, "is required") for name, text in words.items() if not text]

    def stand_in(self, document: Doc) -> None:
        usual = {"name": "outcome", "type": "binary", "levels": ["no", "yes"], "better": "lower"}
        document["response"] = usual

    def place(self, mistake: Mistake, document: Doc) -> Mistake:
        if mistake.field.startswith("rule"):
            return Mistake("response.type", f"the method that you chose {on_page(mistake.message)}")
        if document.get("response", {}).get("type") in ("binary", "time_to_event"):
            own = {"response.better": "event_is", "response.levels": "with_event"}
            return Mistake(own.get(mistake.field.partition("[")[0], mistake.field), mistake.message)
        return mistake


class Eligibility(Step):
    """The questions that a site must answer to enrol a patient, and the form of patients' ids."""

    name, title, heading = "eligibility", "Eligibility", "Eligibility"

    def first_form(self, document: Doc) -> dict[str, str]:
        consent = {"id": "consent", "text": "Has the patient given informed consent?"}
        return with_rows({}, "eligibility", [consent])

    def tidy(self, form: Form) -> dict[str, str]:
        questions = rows(form, "eligibility", ignoring=["expect", "id"])
        taken = {each.get("id", "").lower() for each in questions}
        for each in questions:
            if not each.get("id"):
                each["id"] = new_id(each.get("text", ""), taken, "question")
                taken.add(each["id"])
        return with_rows(with_rows(form, "caps", rows(form, "caps")), "eligibility", questions)
