"""Results as a table to read, as JSON or CSV, and as files."""

import csv
import io
import math
import secrets
from collections.abc import Iterator, Sequence
from pathlib import Path

from pydantic import BaseModel

from app.formats.spreadsheets import inert
from app.protocol.fields import invalid
from app.simulation.results import Estimate, Result, Results

CHART_SUFFIXES = (".png", ".svg", ".pdf")
SUFFIXES = (".json", ".csv", *CHART_SUFFIXES)


def to_json(results: BaseModel) -> str:
    return results.model_dump_json(indent=2) + "\n"


def to_csv(results: Results) -> str:
    """A row for each rule, checkpoint, measure and arm. What is not estimable is left empty."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["rule", "n", "measure", "arm", "value", "se"])
    for result in results.results:
        for measure, arm, value, se in _measures(result):
            writer.writerow([inert(result.rule), result.n, measure, inert(arm), value, se])
    return text.getvalue()


def to_table(results: Results) -> str:
    """Tables of loss and bias, of shares, and of tests, with standard errors in brackets."""
    rows = results.results
    quantiles = [f"loss {100 * q.probability:g}%" for q in rows[0].loss_quantiles]
    losses = [["rule", "n", "loss", "bias", *quantiles, "not estimable"]]
    shares = [["rule", "arm", "n", "share", "sd of share"]]
    guesses = [["rule", "n", "predictability", "mean over patients", "worst pair loss", "failures"]]
    tests = [["rule", "arm", "n", "mean t", "power", "type I error", "not estimable"]]
    for row in rows:
        n = str(row.n)
        spread = [with_error(q.value, q.se) for q in row.loss_quantiles]
        losses.append([row.rule, n, _mean(row.loss), _mean(row.bias), *spread])
        losses[-1].append(_count(row.not_estimable))
        for arm, share in row.shares.items():
            shares.append([row.rule, arm, n, _mean(share), with_error(share.sd, share.sd_se)])
        worst = max(row.pair_loss, key=lambda pair: pair.mean or 0)
        measures = (row.predictability, row.mean_predictability, worst, row.failures)
        guesses.append([row.rule, n, *map(_mean, measures)])
        for arm, test in row.comparisons.items():
            means = map(_mean, (test.t, test.power, test.type_i_error))
            tests.append([row.rule, arm, n, *means, _count(test.not_estimable)])
    heading = (
        f"{results.replicates:,} trials for each rule, seed {results.seed}. "
        "Monte Carlo standard errors are in brackets."
    )
    parts = [results.title, heading, align(losses, 1), align(shares, 2), align(guesses, 1)]
    if len(tests) > 1:
        control = next(arm for arm in rows[0].shares if arm not in rows[0].comparisons)
        parts += [f"Two-sided t tests against {control}:", align(tests, 2)]
    return "\n\n".join(filter(None, parts)) + "\n"


def align(rows: Sequence[Sequence[str]], labels: int) -> str:
    """Columns under a header, the first `labels` to the left. Empty ones are dropped."""
    widths = {
        i: max(map(len, column))
        for i, column in enumerate(zip(*rows, strict=True))
        if any(column[1:])
    }
    return "\n".join(
        "  ".join(
            row[i].ljust(w) if i < labels else row[i].rjust(w) for i, w in widths.items()
        ).rstrip()
        for row in rows
    )


def check_destination(path: Path, suffixes: Sequence[str] = SUFFIXES) -> None:
    """Raise InvalidInput for what would stop `save`, so that it is found before a long run."""
    if path.suffix.lower() not in suffixes:
        raise invalid("", f"'{path}' must end in one of {', '.join(suffixes)}")
    if path.is_dir():
        raise invalid("", f"'{path}' is a directory")
    probe = _beside(path)
    try:
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise invalid("", f"'{path}' cannot be written: {error.strerror}") from None


def save(results: Results, path: str | Path) -> None:
    """Write JSON, CSV or charts, as the name's ending says. The file appears only when whole."""
    path = Path(path)
    check_destination(path)
    suffix = path.suffix.lower()
    if suffix in CHART_SUFFIXES:
        from app.formats import figures
        from app.simulation import charts

        content = figures.save(charts.figure(results), suffix[1:], dpi=130)
    elif suffix == ".csv":
        content = to_csv(results).encode("utf-8-sig")  # Without the mark, Excel guesses wrongly.
    else:
        content = to_json(results).encode()
    write_whole(path, content)


def write_whole(path: Path, content: bytes) -> None:
    draft = _beside(path)
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _beside(path: Path) -> Path:
    return path.with_name(f".equipoise-{secrets.token_hex(8)}")


def _measures(result: Result) -> Iterator[tuple[str, str, float | None, float | None]]:
    yield "loss", "", result.loss.mean, result.loss.se
    yield "bias", "", result.bias.mean, result.bias.se
    yield "normalized_loss", "", result.normalized_loss.mean, result.normalized_loss.se
    for quantile in result.loss_quantiles:
        yield f"loss_quantile_{quantile.probability}", "", quantile.value, quantile.se
    yield "not_estimable", "", result.not_estimable, None
    for arm, share in result.shares.items():
        yield "share", arm, share.mean, share.se
        yield "share_sd", arm, share.sd, share.sd_se
    for arm, test in result.comparisons.items():
        for name in ("t", "power", "type_i_error"):
            if found := getattr(test, name):
                yield name, arm, found.mean, found.se
        yield "t_not_estimable", arm, test.not_estimable, None
    for name in ("predictability", "mean_predictability", "failures"):
        if found := getattr(result, name):
            yield name, "", found.mean, found.se
    for pair in result.pair_loss:
        yield "pair_loss", f"{pair.arm} versus {pair.versus}", pair.mean, pair.se


def _mean(estimate: Estimate | None) -> str:
    return with_error(estimate.mean, estimate.se) if estimate else ""


def with_error(value: float | None, se: float | None, places: int = 0) -> str:
    """To about four figures, unless `places` is given."""
    if value is None:
        return "-"
    places = places or (4 if abs(value) < 1 else max(3 - int(math.log10(abs(value))), 0))
    return f"{value:z.{places}f}" + ("" if se is None else f" ({se:.{places}f})")


def _count(trials: int) -> str:
    return f"{trials:,}" if trials else ""
