"""In words: the parts of a protocol that govern a trial's conduct, and not its probabilities."""

from collections.abc import Iterator

from app.protocol.eligibility import Criterion, yes_or_no
from app.protocol.patient_ids import PatientIds
from app.protocol.protocol import Protocol


def conduct_facts(protocol: Protocol) -> dict[str, str]:
    """Only those that the protocol uses."""
    has_id_rules = protocol.patient_ids != PatientIds()
    facts = {
        "Capacity": f"{protocol.capacity:,} patients in all" if protocol.capacity else "",
        "Eligibility": "; ".join(
            f"{each.text} (must be {yes_or_no(each.expect)})" for each in protocol.eligibility
        ),
        "Patient ids": f"Must be {_ids(protocol.patient_ids)}" * has_id_rules,
        "Kits": "Each patient is given a kit from the site's stock" * protocol.kits,
    }
    return {name: text for name, text in facts.items() if text}


def conduct_changes(before: Protocol, after: Protocol) -> Iterator[str]:
    if before.capacity != after.capacity:
        yield f"trial's capacity: {before.capacity or 'none'} → {after.capacity or 'none'}"
    for old in before.eligibility:
        if old not in after.eligibility:
            yield f"question removed: {_criterion(old)}"
    for new in after.eligibility:
        if new not in before.eligibility:
            yield f"question added: {_criterion(new)}"
    if before.patient_ids != after.patient_ids:
        yield f"patient ids: {_ids(after.patient_ids)}"
    if before.low_stock != after.low_stock:
        yield f"low stock: {before.low_stock} → {after.low_stock}"
    later = {site.id: site for site in after.sites}
    for was in before.sites:
        now = later.get(was.id, was)
        if was.name != now.name:
            yield f"{was.id} name: {was.name or 'none'} → {now.name or 'none'}"
        if was.time_zone != now.time_zone:
            yield f"{was.id} time zone: {was.time_zone or 'none'} → {now.time_zone or 'none'}"


def _criterion(criterion: Criterion) -> str:
    return f"{criterion.text} ({criterion.id}: {yes_or_no(criterion.expect)})"


def _ids(ids: PatientIds) -> str:
    where = "unique in the trial" if ids.unique == "trial" else "unique at each site"
    return f"{where}, of the form {ids.format}" if ids.format else where
