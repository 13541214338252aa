"""The `verify` command."""

import math
import re
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

import click

from app.storage.settings import Settings

if TYPE_CHECKING:
    from app.audit.replay import Verdict


class _Hex(click.ParamType[str]):
    name = "hex"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> str:
        digits = "".join(value.split()).lower()
        if not re.fullmatch("[0-9a-f]{64}", digits):
            self.fail("must be 64 hex digits", param, ctx)
        return digits


@click.command()
@click.argument("bundle", type=click.Path(path_type=Path, readable=False), required=False)
@click.option("--trial", help="Verify this trial in the live database, in place of a bundle.")
@click.option(
    "--receipt",
    "receipts",
    type=_Hex(),
    multiple=True,
    help="A site's receipt, or an earlier chain head, that must be in the chain. Repeatable.",
)
@click.option("--seed", type=_Hex(), help="The seed, for a bundle made before the trial closed.")
@click.option("--seed-hash", type=_Hex(), help="The seed's hash as published at activation.")
@click.option(
    "--tolerance",
    type=click.FloatRange(0, 1e-3),
    help="How far a recomputed probability may differ.  [default: 1e-7]",
)
@click.option("--json", "as_json", is_flag=True, help="Print the verdict as JSON.")
def verify(
    bundle: Path | None,
    trial: str | None,
    receipts: tuple[str, ...],
    seed: str | None,
    seed_hash: str | None,
    tolerance: float | None,
    as_json: bool,
) -> None:
    """Replay an audit bundle, with no server or database. Exits 0 if it holds, 1 if not."""
    from app.audit.replay import TOLERANCE
    from app.audit.verification import verify_bundle

    tolerance = TOLERANCE if tolerance is None else tolerance
    if math.isnan(tolerance):
        raise click.BadParameter("must be a number", param_hint="--tolerance")
    if bundle is not None and trial is None:
        given = bytes.fromhex(seed) if seed else None
        verdict = verify_bundle(
            bundle, receipts=receipts, seed=given, seed_hash=seed_hash, tolerance=tolerance
        )
    elif bundle is None and trial is not None:
        if seed or seed_hash:
            raise click.UsageError("--seed and --seed-hash are for a bundle, not for --trial")
        verdict = _verify_live(trial, receipts, tolerance)
    else:
        raise click.UsageError("give either a BUNDLE or --trial")
    click.echo(verdict.model_dump_json(indent=2) if as_json else _in_words(verdict))
    raise SystemExit(0 if verdict.holds else 1)


def _verify_live(trial_id: str, receipts: tuple[str, ...], tolerance: float) -> "Verdict":
    from app.http.problems import NotFound
    from app.storage.store import open_store
    from app.trials.audit_trail import verification
    from app.trials.trial import reading

    settings = Settings.of_existing_database()
    try:
        with open_store(settings) as store, reading(store, trial_id) as trial:
            return verification.verify(trial, trial.seed(store.vault), receipts, tolerance)
    except NotFound:
        raise click.ClickException(f"this database has no trial '{trial_id}'") from None


def _in_words(verdict: "Verdict") -> str:
    if verdict.failure:
        passed = f"\n{verdict.events:,} events passed before that." if verdict.events else ""
        return f"FAILED: {verdict.failure}.{passed}"
    lines = [
        f"VERIFIED: trial {verdict.trial}, {verdict.allocations:,} allocations.",
        f"Chain head: {verdict.head}",
        f"Seed hash:  {verdict.seed_hash or 'none; the trial is a draft'}",
        f"Largest difference in a probability: {verdict.largest_difference:.1g}",
    ]
    for title, items in (
        ("Restored:", [str(restore) for restore in verdict.restores]),
        ("Checked:", verdict.checked),
        ("Not checked:", verdict.not_checked),
    ):
        wrapped = [textwrap.fill(i, 96, initial_indent="- ", subsequent_indent="  ") for i in items]
        lines += ["", title, *wrapped] if items else []
    return "\n".join(lines)
