"""A live trial's protocol: its design, its sites and the rule that each follows."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from app.protocol import limits
from app.protocol.caps import MOST_CAPS, Cap, Capacity, cap_mistakes
from app.protocol.design import Design
from app.protocol.eligibility import MOST_QUESTIONS, Criterion, PatientIds
from app.protocol.fields import (
    Count,
    Document,
    Flag,
    Identifier,
    Label,
    Mistake,
    Text,
    invalid,
    optional,
    refuse,
    repeats,
)
from app.protocol.interim import Interim
from app.protocol.messages import coded
from app.protocol.rules import FixedTarget, Rule
from app.protocol.status import Status
from app.protocol.supply import StockLevels, Supply
from app.protocol.time_zones import TimeZone
from app.protocol.variables import Response, Value, read_covariates, read_label

# In a pooled trial, the covariate of this name is the site that enrolled the patient.
SITE = "site"


class Site(Document):
    id: Identifier
    name: Label | None = optional(examples=["St Thomas' Hospital"])
    number: Label | None = optional(
        description="What patients' ids hold under `site_format`. Default the id.", examples=["01"]
    )
    time_zone: TimeZone | None = optional(examples=["Europe/London"])
    capacity: Capacity | None = None
    rule: Rule | None = Field(
        default=None, description="Replaces the trial's whole rule, target included, at this site."
    )
    resupply: StockLevels | None = optional(description="Replaces the trial's, at this site.")
    unavailable_arms: list[Label] = optional(
        [], "Optional arms that no patient here can be given.", max_length=limits.ARMS
    )


class Protocol(Design):
    id: Identifier
    title: Text | None = None
    rule: Rule
    sites: list[Site] = Field(min_length=1, max_length=limits.SITES)
    history: Literal["per_site", "pooled"] = Field(
        default="per_site", description="Whether each site is randomized by itself."
    )
    blinding: Literal["open", "blinded"] = "open"
    rehearsal: Flag = Field(
        default=False, description="A practice trial: marked in replies, and may be given its seed."
    )
    acknowledge_predictable: Flag = Field(
        default=False, description="Must be true for a deterministic coin to go live."
    )
    capacity: Capacity | None = optional(description="The most patients in the whole trial.")
    caps: list[Cap] = optional(
        [], "The most patients at some levels of the covariates.", max_length=MOST_CAPS
    )
    optional_arms: list[Label] = optional(
        [], "Arms that may be ruled out for a site or for a patient.", max_length=limits.ARMS
    )
    eligibility: list[Criterion] = optional(
        [], max_length=MOST_QUESTIONS, description="Yes/no questions, asked at enrolment."
    )
    patient_ids: PatientIds = optional(PatientIds())
    open_sites_one_by_one: Flag = optional(
        False, description="A new site cannot enrol until it has been opened."
    )
    kits: Flag = optional(False, description="Each patient is given a kit from the site's stock.")
    low_stock: Count = optional(
        2, description="A site's stock is low when some open arm has no more kits than this."
    )
    supply: Supply = optional(Supply(), "How kits are dispensed and kept in stock.")

    interim: Interim | None = optional(None, "A plan for looks at the results before the end.")

    closed_arms: list[Label] = optional(
        [], "Set by amendment. They get no new patient.", max_length=limits.ARMS
    )

    @model_validator(mode="before")
    @classmethod
    def _fill_site_levels(cls, data: Any) -> Any:
        if not isinstance(data, dict) or data.get("history") != "pooled":
            return data
        sites, covariates = data.get("sites"), data.get("covariates")
        if not isinstance(sites, list) or not isinstance(covariates, list):
            return data
        ids = [site.get("id") if isinstance(site, dict) else None for site in sites]
        filled = [
            {"levels": ids, **c} if isinstance(c, dict) and c.get("name") == SITE else c
            for c in covariates
        ]
        return {**data, "covariates": filled}

    @model_validator(mode="after")
    def _check_protocol(self) -> Self:
        if not set(self.closed_arms) <= set(self.arms) or len(self.open_arms) < 2:
            raise invalid("closed_arms", "must name arms of the trial, and leave two or more open")
        mistakes = repeats("sites", (site.id for site in self.sites))
        mistakes += repeats("eligibility", (criterion.id for criterion in self.eligibility))
        if self.patient_ids.site_format and not mistakes:
            mistakes += repeats("sites", (site.number or site.id for site in self.sites))
        mistakes += self._plan_mistakes()
        mistakes += cap_mistakes(self.caps, self.by_name, SITE if self.site_is_covariate else None)
        mistakes += self._availability_mistakes()
        mistakes += self._interim_mistakes()
        for field, rule in self.rules():
            mistakes += self.rule_mistakes(field, rule)
        if self.history == "pooled":
            mistakes += self._pooling_mistakes()
        refuse([*mistakes, *self._supply_mistakes()])
        return self

    @property
    def open_arms(self) -> list[str]:
        return [arm for arm in self.arms if arm not in self.closed_arms]

    @property
    def arms_open_to_only_some(self) -> list[str]:
        return self.optional_arms

    @property
    def is_adaptive(self) -> bool:
        """Whether responses steer the target at any site."""
        return any((site.rule or self.rule).is_adaptive for site in self.sites)

    @property
    def site_is_covariate(self) -> bool:
        return self.history == "pooled" and SITE in self.by_name

    @property
    def unmodelled(self) -> str | None:
        is_too_wide = self.site_is_covariate and self._columns_without(None) > limits.COLUMNS
        return SITE if is_too_wide and not any(SITE in term for term in self.terms) else None

    def rules(self) -> Iterator[tuple[str, Rule]]:
        """Every rule that the protocol states, with the path of its field."""
        yield "rule", self.rule
        for i, site in enumerate(self.sites):
            if site.rule is not None:
                yield f"sites[{i}].rule", site.rule

    def site(self, site_id: str) -> Site | None:
        indexed, by_id = self._site_index
        if indexed is not self.sites:  # `model_copy` brings the original's index with it.
            del self.__dict__["_site_index"]
            return self.site(site_id)
        return by_id.get(site_id)

    @cached_property
    def _site_index(self) -> tuple[list[Site], dict[str, Site]]:
        return self.sites, {site.id: site for site in reversed(self.sites)}

    def site_name(self, site_id: str) -> str:
        site = self.site(site_id)
        return (site and site.name) or site_id

    def id_misfit(self, patient_id: str, site_id: str, first_site: str | None = None) -> str | None:
        """Why the id has the wrong form. One who has moved may have their first site's number."""

        def misfit_at(place: str) -> str | None:
            site = self.site(place)
            return self.patient_ids.misfit(patient_id, (site and site.number) or place)

        return None if first_site and not misfit_at(first_site) else misfit_at(site_id)

    @property
    def new_site_status(self) -> Status:
        return Status.DRAFT if self.open_sites_one_by_one else Status.ACTIVE

    def arms_without(self, unavailable: Collection[str] | None) -> list[str]:
        """The open arms that are left."""
        return [arm for arm in self.open_arms if arm not in (unavailable or ())]

    def lacking_at(self, site_id: str | None) -> list[str]:
        """The arms that a site cannot give. None, the depot, lacks none."""
        site = self.site(site_id) if site_id else None
        return site.unavailable_arms if site else []

    def arms_at(self, site_id: str | None) -> list[str]:
        """The open arms that a site can give."""
        return self.arms_without(self.lacking_at(site_id))

    def without_closed_arms(self) -> Self:
        """As if it began now. A site that is left with one arm is given them all."""
        arms, sites = self.open_arms, []
        for site in self.sites:
            here = self.arms_at(site.id)
            lacking = [arm for arm in arms if arm not in here] if len(here) > 1 else []
            sites.append(site.model_copy(update={"unavailable_arms": lacking}))
        still_optional = [arm for arm in self.optional_arms if arm in arms and len(arms) > 2]
        changes = {"arms": arms, "closed_arms": [], "optional_arms": still_optional, "sites": sites}
        control = self.control if self.control in arms else None
        return self.model_copy(update={**changes, "control": control})

    def read_unavailable(self, site_id: str | None, sent: Sequence[object]) -> list[str]:
        """The arms that a patient cannot have, closed ones too: the site's, and those sent."""
        named = [read_label("unavailable_arms", each, self.arms) for each in sent]
        for arm in (arm for arm in named if arm not in self.optional_arms):
            template = "must not have '{arm}', which every patient must be able to have"
            raise invalid("unavailable_arms", coded("not_eligible", template, arm=arm))
        lacking = {*named, *self.lacking_at(site_id)}
        left = self.arms_without(lacking)
        if len(left) < min(len(self.arms_at(site_id)), 2):
            template = "must leave two or more arms to randomize between, and would leave {left}"
            message = coded("not_eligible", template, left=f"only {left[0]}" if left else "none")
            raise invalid("unavailable_arms", message)
        return [arm for arm in self.arms if arm in lacking]

    def caps_on(self, covariates: Mapping[str, Value]) -> list[Cap]:
        """Those toward which such a patient counts."""
        return [c for c in self.caps if c.covers(self.by_name[c.covariate], covariates)]

    def kits_to_enrol(self, arms: Sequence[str]) -> Counter[tuple[str, str]]:
        """By arm and type, the usable kits without which a patient of these arms cannot enrol."""
        first, reserve = Counter(self.supply.first_kits), self.supply.reserve
        return Counter({(arm, t): n + reserve for arm in arms for t, n in first.items()})

    def rule_at(self, site_id: str) -> Rule:
        site = self.site(site_id)
        return site.rule if site and site.rule else self.rule

    def recorded_response(self, field: str) -> Response:
        """The response, for reading a value that was sent as `field`."""
        if self.response is None:
            raise invalid(field, "cannot be recorded: this trial keeps no response")
        return self.response

    def read_covariates(self, site_id: str, sent: Mapping[str, object]) -> dict[str, Value]:
        """The covariates of a patient at a site, as understood."""
        if not self.site_is_covariate:
            return read_covariates(self.covariates, sent)
        values = read_covariates(self.covariates, {SITE: site_id, **sent})
        if values[SITE] != site_id:
            raise invalid(f"covariates.{SITE}", f"must be '{site_id}' here, or be left out")
        return values

    def aim(self, rule: Rule) -> object:
        """A rule's target, in a form that is the same for 1:1, 2:2 and no ratio."""
        target = rule.target
        return target.shares(len(self.open_arms)) if isinstance(target, FixedTarget) else target

    def unacknowledged(self) -> list[Mistake]:
        """The predictable coins that keep this protocol from going live."""
        message = coded(
            "predictable",
            "is deterministic< (as is any coin with p or chance 1)|>, so whoever knows the history "
            "can predict the next arm; to go live with it, <set acknowledge_predictable to true|"
            "accept that under Method, Advanced>",
        )
        if self.rehearsal or self.acknowledge_predictable:
            return []
        return [Mistake(f"{at}.coin", message) for at, rule in self.rules() if rule.is_predictable]

    def _is_the_site(self, name: str) -> bool:
        return self.history == "pooled" and name == SITE

    def _availability_mistakes(self) -> Iterator[Mistake]:
        yield from repeats("optional_arms", self.optional_arms)
        for arm in (arm for arm in self.optional_arms if arm not in self.arms):
            yield Mistake("optional_arms", coded("unknown", "'{arm}' is not an arm", arm=arm))
        if self.optional_arms and len(self.arms) < 3:
            yield Mistake("optional_arms", "needs three or more arms, since two must remain")
        for field, rule in self.rules() if self.optional_arms else ():
            if rule.cohort_size:
                yield Mistake(f"{field}.information", "must be planned if any arm is optional")
        for i, site in enumerate(self.sites):
            field, lacking = f"sites[{i}].unavailable_arms", site.unavailable_arms
            yield from repeats(field, lacking)
            for arm in (arm for arm in lacking if arm not in self.optional_arms):
                template = "'{arm}' is not among the <optional_arms|optional arms, under Arms>"
                yield Mistake(field, coded("unknown", template, arm=arm))
            if lacking and len(set(self.arms) - set(lacking)) < 2:
                yield Mistake(field, "must leave two or more arms to randomize between")

    def _interim_mistakes(self) -> Iterator[Mistake]:
        if self.interim and self.response is None:
            message = coded("needs_response", "needs <a response|an outcome> to look at")
            yield Mistake("interim.total", message)

    def _supply_mistakes(self) -> Iterator[Mistake]:
        if self.supply != Supply() and not self.kits:
            yield Mistake("supply", "must be left out of a trial that has no kits")
        for i, site in enumerate(self.sites):
            if site.resupply and not self.supply.resupply:
                yield Mistake(f"sites[{i}].resupply", "needs a trigger and a target for the trial")

    def _pooling_mistakes(self) -> Iterator[Mistake]:
        for field, _ in self.rules():
            if field != "rule":
                yield Mistake(field, "must be left out: a pooled history has one rule")
        ids = {site.id for site in self.sites}
        if self.site_is_covariate and set(self.by_name[SITE].levels) != ids:
            yield Mistake(
                "covariates",
                "in a pooled trial, 'site' must be categorical with the site ids as its "
                "levels; leave the levels out to have them filled in",
            )
