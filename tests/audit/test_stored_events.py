"""Every type of event is written, and shown to blinded readers, as its stored examples were."""

from dataclasses import MISSING, fields

import pytest

from app.events.event import TYPES, digest, read_event, serialize
from tests.audit.story import told
from tests.support.stored_events import EXAMPLES

# It is inherited, but a patient who is being allocated has not been transferred.
NEVER_PRESENT = {("patient_allocated", "at_site")}
# The service now always writes these. A request for approval, or an old release, leaves them out.
NEVER_ABSENT = {(kind, "token_id") for kind in TYPES} | {("token_issued", "seal")}


def of_type(kind):
    return [each for each in EXAMPLES if each["event"]["type"] == kind]


@pytest.mark.parametrize("kind", TYPES)
def test_each_type_keeps_its_bytes_its_format_and_its_blinded_data(kind):
    assert of_type(kind), "add an example: see 'Add an event' in docs/development.md"
    for example in of_type(kind):
        content = example["event"]
        event = read_event(content, example["hash"])
        again = {"format": event.earliest_format(content["engine"]), "data": event.data()}
        assert serialize(content | again) == serialize(content)
        assert digest(serialize(content)) == example["hash"]
        if event.is_for_trials and "blinded" in example:
            assert serialize(event.blinded_data()) == serialize(example["blinded"])


def test_each_optional_field_is_stored_both_present_and_absent():
    for kind, declared in TYPES.items():
        for name in (each.name for each in fields(declared) if each.default is not MISSING):
            found = {name in example["event"]["data"] for example in of_type(kind)}
            assert True in found or (kind, name) in NEVER_PRESENT, f"no {kind} has {name}"
            assert False in found or (kind, name) in NEVER_ABSENT, f"every {kind} has {name}"


@pytest.mark.long
def test_the_story_still_makes_the_service_write_the_stored_events(installation):
    """Ids, times and kits are random, and the engine may be later, so this compares only shapes."""

    def shapes(examples):
        return {(each["event"]["type"], *each["event"]["data"]) for each in examples}

    assert shapes(told(installation)) == shapes(EXAMPLES)
