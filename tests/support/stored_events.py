"""The stored examples of every type of event, and ways to forge a record from them."""

import json
from dataclasses import dataclass, field, replace

from tests.support.histories import chained
from tests.support.processes import ROOT

STORED = ROOT / "tests/data/events.jsonl"
EXAMPLES = [json.loads(line) for line in STORED.read_text().splitlines()]


@dataclass(frozen=True)
class Record:
    """A trial's events. Each method gives another record, and most change only its last event."""

    events: list
    broken_link: dict = field(default_factory=dict)
    checked_with: dict = field(default_factory=dict)

    @classmethod
    def of(cls, trial):
        return cls([each["event"] for each in EXAMPLES if each["event"]["chain"] == trial])

    @property
    def last(self):
        return self.events[-1]

    def upto(self, kind, nth=1):
        """Cut short after the nth event of a type."""
        ends = [end for end, event in enumerate(self.events, start=1) if event["type"] == kind]
        return replace(self, events=self.events[: ends[nth - 1]])

    def without(self, *kinds):
        """With no earlier event of these types."""
        kept = [event for event in self.events[:-1] if event["type"] not in kinds]
        return replace(self, events=[*kept, self.last])

    def again(self):
        return replace(self, events=[*self.events, self.last])

    def then(self, kind, **data):
        """Followed by the first stored event of a type: the trial's own, if it has one."""
        stored = Record.of(self.last["chain"]).events + [each["event"] for each in EXAMPLES]
        event = next(event for event in stored if event["type"] == kind)
        longer = replace(self, events=[*self.events, event])
        return longer.stamp(chain=self.last["chain"]).data(**data)

    def after(self, kind, **data):
        """As `then`, but the new event comes just before the last."""
        earlier = replace(self, events=self.events[:-1]).then(kind, **data)
        return replace(self, events=[*earlier.events, self.last])

    def stamp(self, **members):
        """With other members of the event's body, such as its actor or its reason."""
        return replace(self, events=[*self.events[:-1], self.last | members])

    def data(self, **fields):
        return self.stamp(data=self.last["data"] | fields)

    def protocol(self, **fields):
        """With other fields in the latest protocol."""
        events = list(self.events)
        at = max(i for i, event in enumerate(events) if "protocol" in event["data"])
        data = events[at]["data"]
        events[at] = events[at] | {"data": data | {"protocol": data["protocol"] | fields}}
        return replace(self, events=events)

    def on_engine(self, engine):
        return replace(self, events=[event | {"engine": engine} for event in self.events])

    def link(self, **members):
        """With a `number` or a `previous` that is not put right again."""
        return replace(self, broken_link=members)

    def given(self, **options):
        """Checked with a seed or receipts."""
        return replace(self, checked_with=options)

    def bodies(self):
        *earlier, last = (stored.body for stored in chained(self.events))
        return [*earlier, json.dumps(json.loads(last) | self.broken_link, separators=(",", ":"))]
