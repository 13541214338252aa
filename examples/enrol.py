"""Enrols one patient from the command line, with `equipoise.Client`, which retries safely.

EQUIPOISE_SITE_TOKEN=eq_... python enrol.py PATIENTS_URL PATIENT_ID '{"bdi": 12, ...}'
"""

import json
import os
import re
import sys
from typing import Any

from equipoise import Client, NoAnswer, Refused


def enrol(
    url: str, token: str, patient_id: str, covariates: dict[str, Any], timeout: float = 10
) -> dict[str, Any]:
    place = re.fullmatch(r"(.+)/v1/trials/([^/]+)/sites/([^/]+)/patients", url)
    if place is None:
        raise ValueError("the address must be like https://HOST/v1/trials/T/sites/S/patients")
    service, trial, site = place.groups()
    with Client(service, token, trial, site, timeout=timeout) as client:
        return client.enrol(patient_id, covariates).model_dump(mode="json", exclude_unset=True)


if __name__ == "__main__":
    address, patient, values = sys.argv[1:]
    try:
        made = enrol(address, os.environ["EQUIPOISE_SITE_TOKEN"], patient, json.loads(values))
    except Refused as refusal:
        sys.exit(f"Refused, and nothing was drawn: {refusal}")
    except NoAnswer as failure:
        sys.exit(f"{failure} The patient may be randomized. Run the same command later.")
    print(json.dumps(made))
