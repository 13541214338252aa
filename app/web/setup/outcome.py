"""The outcome that sites record: yes or no, a number, or none."""

from app.protocol.fields import Mistake
from app.web.protocol_form import PROTOCOL, Form
from app.web.setup.step import Doc, Step, shown, update

_SHAPE = {"response": PROTOCOL["response"]}
_NONE = "none"


class Outcome(Step):
    name, title = "outcome", "Outcome"
    parts = ("response", "without_event", "with_event", "event_is")

    def form(self, document: Doc) -> dict[str, str]:
        form = {"response.type": _NONE, "without_event": "No", "with_event": "Yes"}
        form |= shown(document, _SHAPE)
        if form["response.type"] == "binary":
            form["without_event"], form["with_event"] = document["response"]["levels"]
            form["event_is"] = form.pop("response.better")
        return form

    def first_form(self, document: Doc) -> dict[str, str]:
        return self.form(document) | {"response.type": ""}

    def apply(self, form: Form, document: Doc) -> list[Mistake]:
        kind, mistakes = form.get("response.type"), []
        if not kind:
            self.stand_in(document)
            return [Mistake("response.type", "choose one")]
        fields = {**form, "response.type": "" if kind == _NONE else kind}
        if kind == "binary":
            levels = {name: form.get(name, "").strip() for name in ("without_event", "with_event")}
            mistakes = [Mistake(name, "is required") for name, text in levels.items() if not text]
            fields["response.levels"] = "\n".join(text or name for name, text in levels.items())
            fields["response.better"] = form.get("event_is", "")
        update(document, fields, _SHAPE)
        return mistakes

    def stand_in(self, document: Doc) -> None:
        usual = {"name": "outcome", "type": "binary", "levels": ["no", "yes"], "better": "lower"}
        document["response"] = usual

    def place(self, mistake: Mistake, document: Doc) -> Mistake:
        if mistake.field.startswith("rule"):
            return Mistake("response.type", f"the method that you chose {mistake.message}")
        if document.get("response", {}).get("type") == "binary":
            own = {"response.better": "event_is", "response.levels": "with_event"}
            return Mistake(own.get(mistake.field.partition("[")[0], mistake.field), mistake.message)
        return mistake
