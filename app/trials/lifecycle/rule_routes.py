"""The route that lists ready-made rules."""

from app.access.guard import Anyone, guarded_router
from app.api.pages import Page
from app.protocol.named_rules import NAMED_RULES, NamedRule

router = guarded_router("Rules")


@router.get("/v1/rules")
def list_rules(_: Anyone) -> Page[NamedRule]:
    """The source papers' rules, each ready to be a protocol's `rule`, and when to choose it."""
    return Page(items=NAMED_RULES, next=None)
