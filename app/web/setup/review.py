"""What a draft still lacks, and what its method may not do. None of it prevents activation."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from app.access import people
from app.access.roles import Role
from app.protocol.protocol import Protocol
from app.protocol.rules import BlocksCoin, DoublyAdaptiveCoin, RandomCoin, StratifiedRandomCoin
from app.protocol.wording import counted, listed
from app.trials.emergencies import contacts
from app.trials.kits import listings
from app.trials.kits.schemas import SiteStock
from app.trials.progress.sites import role_holders
from app.trials.trial import Trial
from app.web.setup.people import waiting


class Gap(NamedTuple):
    text: str
    step: str | None = "people"  # Where an admin can fill it


class SiteReadiness(NamedTuple):
    name: str
    staff: int
    pharmacists: int
    stock: SiteStock | None


def readiness(trial: Trial) -> tuple[list[SiteReadiness], list[Gap]]:
    protocol, holders = trial.protocol, people.in_trial(trial.db, trial.id)
    held = [(each.role, each.site) for each in role_holders(trial)]
    ids = [site.id for site in protocol.sites]
    stock = {each.site: each for each in listings.totals(trial, ids if protocol.kits else [])}
    sites = [
        SiteReadiness(
            site.name or site.id,
            held.count((Role.SITE, site.id)),
            held.count((Role.PHARMACIST, site.id)),
            stock.get(site.id),
        )
        for site in protocol.sites
    ]
    gaps = list(_about_sites(sites, needs_pharmacy=trial.is_blinded and not protocol.kits))
    if protocol.kits and (Role.SUPPLIER, None) not in held:
        gaps.append(Gap("There is no supplier, who alone can list and send kits."))
    if (Role.STATISTICIAN, None) not in held:
        gaps.append(Gap("There is no statistician, who alone can watch the balance."))
    if trial.is_blinded and not contacts.read(trial).contacts:
        gaps.append(Gap("There are no emergency contacts. Name them under “Emergencies”.", None))
    if unready := waiting(holders):
        gaps.append(Gap(f"Yet to use their invitation: {_some([each.name for each in unready])}."))
    if gone := sorted({site for _, site in held if site} - set(ids)):
        text = f"Roles are still held at sites that were removed: {_some(gone)}."
        gaps.append(Gap(f"{text} Remove them under “People and tokens”.", None))
    return sites, gaps


def doubts(protocol: Protocol) -> Iterator[str]:
    """Where the steps promise a balance that the method will not give, or kits lack a guard."""
    if protocol.kits and not protocol.supply.longest_life:
        yield "A kit could be given on the day that it expires. Set a shelf life under Sites."
    if protocol.kits and protocol.blinding == "blinded" and not protocol.supply.reserve:
        yield "A site could run out of one arm, which can unblind. Set a reserve under Sites."
    coin = protocol.rule.coin
    is_unbalanced = isinstance(coin, RandomCoin | StratifiedRandomCoin | DoublyAdaptiveCoin)
    if is_unbalanced and protocol.covariates:
        yield f"The method does not balance the arms on {_some(list(protocol.by_name))}."
    if isinstance(coin, BlocksCoin) and protocol.capacity:
        strata = math.prod(len(protocol.by_name[name].levels) for name in protocol.strata(coin))
        strata *= 1 if protocol.history == "pooled" else len(protocol.sites)
        if strata * max(coin.sizes) > protocol.capacity:
            yield (
                f"The blocks have {strata:,} strata for {protocol.capacity:,} patients, so many "
                "will stay unfinished, and the arms may be uneven. Minimization copes better."
            )


def _about_sites(sites: Sequence[SiteReadiness], *, needs_pharmacy: bool) -> Iterator[Gap]:
    def named(lacking: list[str], every: str = "every site") -> str:
        return every if len(lacking) == len(sites) > 1 else _some(lacking)

    if unstaffed := [site.name for site in sites if not site.staff]:
        yield Gap(f"No staff to enrol patients at {named(unstaffed, 'any site')}.")
    if needs_pharmacy and (lacking := [site.name for site in sites if not site.pharmacists]):
        yield Gap(f"No pharmacist to look up codes at {named(lacking, 'any site')}.")
    short = [(s.name, s.stock) for s in sites if s.stock and not s.stock.can_enrol]
    if bare := [name for name, stock in short if not stock.on_their_way]:
        text = f"Too few kits to enrol at {named(bare)}."
        yield Gap(f"{text} The supplier signs in and sends them, from their Kits page.", None)
    if coming := [name for name, stock in short if stock.on_their_way]:
        text = f"Kits are on their way to {named(coming)}."
        yield Gap(f"{text} A site can enrol once it confirms that they have arrived.", None)


def _some(names: Sequence[str]) -> str:
    return listed(names if len(names) <= 6 else [*names[:5], counted(len(names) - 5, "other")])
