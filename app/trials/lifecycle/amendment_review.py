"""What an amendment changes, and whom it affects.

Blinded people read this, and a preview leaves no trace. So it reads no patient's arm, and no stock:
whether a site could enrol without some arm would tell which arm its last patients had.
"""

from collections.abc import Iterator

from pydantic import BaseModel, Field

from app.protocol import wording
from app.protocol.messages import on_page
from app.protocol.protocol import Protocol, Site
from app.protocol.status import Status
from app.protocol.wording import listed
from app.simulation.warnings import warnings
from app.trials.trial import Trial


class AffectedSite(BaseModel):
    id: str
    name: str
    status: Status = Field(description="As it would then be.")
    is_new: bool
    enrolled: int = Field(description="On all arms together.")


class AmendmentPreview(BaseModel):
    protocol_version: int = Field(description="The one that would then be in force.")
    changes: list[str] = Field(description="Empty if the protocol already says this.")
    consequences: list[str]
    warnings: list[str] = Field(description="Those that the protocol does not have now.")
    sites: list[AffectedSite]


def changes(before: Trial, after: Trial) -> list[str]:
    engine = str(after.stages.engine) if after.stages.engine != before.stages.engine else None
    found = wording.changes(before.protocol, after.protocol, engine)
    if not found and after.protocol_version != before.protocol_version:
        found.append("the order or the spelling of some settings")
    return found + [f"dosing of {arm} stopped" for arm in _stopped(before, after)]


def review(before: Trial, after: Trial) -> AmendmentPreview:
    old, new, states = before.protocol, after.protocol, after.site_states()
    is_for_all = _shared_terms(before) != _shared_terms(after)
    sites = [
        AffectedSite(
            id=site.id,
            name=site.name or site.id,
            status=Status(states[site.id].status),
            is_new=old.site(site.id) is None,
            enrolled=states[site.id].enrolled,
        )
        for site in new.sites
        if is_for_all or _own_terms(old, old.site(site.id)) != _own_terms(new, site)
    ]
    known = set(warnings(old, before.stages.engine))
    return AmendmentPreview(
        protocol_version=after.protocol_version,
        changes=changes(before, after),
        consequences=[*_for_patients(before, after), *_for_sites(after, sites)],
        warnings=[
            on_page(each) for each in warnings(new, after.stages.engine) if each not in known
        ],
        sites=sites,
    )


def _shared_terms(trial: Trial) -> object:
    """What bears on every site alike. A new site is a new level of the site, which does not."""
    protocol = trial.protocol
    apart = {"sites", "rule", "covariates", "open_sites_one_by_one"}
    asked = [c for c in protocol.covariates if c.name != "site" or not protocol.site_is_covariate]
    return protocol.model_dump(exclude=apart), asked, trial.stages.engine, trial.dosing_stops


def _own_terms(protocol: Protocol, site: Site | None) -> object:
    return site and (site, protocol.rule_at(site.id))


def _stopped(before: Trial, after: Trial) -> list[str]:
    return [arm for arm in after.dosing_stops.arms if arm not in before.dosing_stops.arms]


def _for_patients(before: Trial, after: Trial) -> Iterator[str]:
    old, new, stopped = before.protocol, after.protocol, _stopped(before, after)
    for arm in (arm for arm in old.open_arms if arm not in new.open_arms):
        yield f"No new patient will be given {arm}. A later amendment can reopen it."
        if arm == new.control_arm:
            yield f"{arm} is the CONTROL. New patients will count in no comparison with it."
        if arm not in after.dosing_stops.arms:
            yield f"Patients who are on {arm} go on being treated, unless you stop its dosing."
    if stopped:
        yield f"Patients who are on {listed(stopped, 'or')} get no more treatment."
    if stopped and after.is_blinded and len(after.dosing_stops.arms) < len(new.arms):
        yield "Their sites will see who they are, which unblinds them. That cannot be undone."
    if new.closed_arms and (added := new.arms[len(old.arms) :]):
        yield f"{listed(added)} will be new, and {listed(new.closed_arms)} will be closed."
    if opened := [arm for arm in new.open_arms if arm not in old.open_arms]:
        yield f"New patients may be given {listed(opened, 'or')}. No arm can be removed."
        if new.interim and len(new.arms) > len(old.arms):
            yield (
                "An arm that is added before the first interim look takes an equal share of the "
                "level. One that is added after it is outside the plan, and no look tests it."
            )
        if new.kits:
            yield f"A site needs kits of {listed(opened)} before it can enrol again."
    if after.stages.whole.count > before.stages.whole.count:
        yield "A new stage begins, whose patients are balanced among themselves. That is final."
    if after is not before:
        yield "Every allocation that has been made stands."
    if old.open_arms != new.open_arms or stopped:
        yield f"The sites{' and the supplier' if new.kits else ''} are sent a notice."


def _for_sites(after: Trial, sites: list[AffectedSite]) -> Iterator[str]:
    if added := [site.name for site in sites if site.is_new]:
        when = "once opened" if after.protocol.open_sites_one_by_one else "without being opened"
        yield f"{listed(added)} may enrol {when}. A site can be closed, but never removed."
    unclosed = (site for site in sites if site.status != Status.CLOSED)
    if stranded := [site.name for site in unclosed if len(after.protocol.arms_at(site.id)) < 2]:
        yield f"With fewer than two arms, {listed(stranded)} cannot enrol."
