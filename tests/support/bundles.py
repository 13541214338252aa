"""A trial's audit bundle, verified and opened."""

import csv
import io
import zipfile

from app.audit.verification import verify_bundle


def tables_of(trial, folder):
    """Each table's rows, once the live trial and its bundle have both been found to hold."""
    live = trial.verdict()
    assert live["holds"], live["failure"]
    path = folder / f"{trial.id}.zip"
    path.write_bytes(trial.download("audit.zip"))
    assert verify_bundle(path).failure is None
    with zipfile.ZipFile(path) as bundle:
        texts = {n: bundle.read(n).decode("utf-8-sig") for n in bundle.namelist() if ".csv" in n}
    return {name: list(csv.DictReader(io.StringIO(text))) for name, text in texts.items()}
