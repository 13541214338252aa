"""What an amendment may change in a protocol. The service and the verifier hold to the same."""

from collections.abc import Iterator

from app.protocol.fields import Mistake
from app.protocol.protocol import SITE, Protocol
from app.protocol.stages import Engine
from app.protocol.variables import Categorical


def is_extension(before: Protocol, after: Protocol) -> bool:
    """Whether the arms and covariates are as they were, but for any added at the end."""
    trimmed = [
        new.model_copy(update={"levels": new.levels[: len(old.levels)]})
        if isinstance(new, Categorical)
        else new
        for old, new in zip(before.covariates, after.covariates, strict=False)
    ]
    return (
        after.arms[: len(before.arms)] == before.arms
        and len(after.covariates) == len(before.covariates)
        and trimmed == before.covariates
    )


def engine_mistakes(before: Protocol, after: Protocol, engine: Engine) -> Iterator[Mistake]:
    def levels(protocol: Protocol) -> list[list[str]]:
        asked = (c for c in protocol.covariates if c.name != SITE or not protocol.site_is_covariate)
        return [covariate.levels for covariate in asked]

    uses_engine_2 = (
        after.open_arms != before.open_arms
        or after.arms != before.arms
        or levels(after) != levels(before)
        or any(rule.needs_engine_2 for _, rule in after.rules())
    )
    if engine == 1 and uses_engine_2:
        yield Mistake("engine", "must be 2: this trial runs on engine 1, which lacks this setting")
