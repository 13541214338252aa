"""The questions that a site must answer to enrol a patient, and the form of patients' ids."""

from app.protocol.fields import Mistake
from app.web.protocol_form import CONDUCT, Form
from app.web.setup.step import Doc, Step, new_id, rows, shown, update, with_rows

_SHAPE = {name: CONDUCT[name] for name in ("eligibility", "patient_ids")}


class Eligibility(Step):
    name, title = "eligibility", "Eligibility"
    parts = tuple(_SHAPE)

    def form(self, document: Doc) -> dict[str, str]:
        return shown(document, _SHAPE)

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
        return with_rows(form, "eligibility", questions)

    def apply(self, form: Form, document: Doc) -> list[Mistake]:
        update(document, form, _SHAPE)
        return []
