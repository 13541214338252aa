"""Enrols one patient, and retries safely. It needs only the standard library.

EQUIPOISE_SITE_TOKEN=eq_... python enrol.py PATIENTS_URL PATIENT_ID '{"bdi": 12, ...}'
"""

import http.client
import json
import os
import sys
import time
import urllib.error
import urllib.request
from typing import Any


class Refused(Exception):
    """The service said no, and sending the same again will not help. Nothing was drawn."""


class NoAnswer(Exception):
    """The patient may or may not be randomized. Send the same enrolment later to find out."""


def enrol(
    url: str, token: str, patient_id: str, covariates: dict[str, Any], timeout: float = 10
) -> dict[str, Any]:
    # The body is built once. Every try sends the same bytes, so the patient is randomized once.
    body = json.dumps({"patient_id": patient_id, "covariates": covariates}).encode()
    headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
    request = urllib.request.Request(url, body, headers)
    for pause in (0, 0.5, 1, 2, 4, 8):
        time.sleep(pause)
        try:
            with urllib.request.urlopen(request, timeout=timeout) as reply:
                allocation: dict[str, Any] = json.load(reply)
                return allocation
        except urllib.error.HTTPError as error:
            if error.code < 500:
                raise Refused(error.read().decode()) from None
        except (OSError, http.client.HTTPException):
            pass  # A timeout or a broken connection: the request may have got through.
    raise NoAnswer(patient_id)


if __name__ == "__main__":
    address, patient, values = sys.argv[1:]
    try:
        print(
            json.dumps(
                enrol(address, os.environ["EQUIPOISE_SITE_TOKEN"], patient, json.loads(values))
            )
        )
    except (Refused, NoAnswer) as failure:
        sys.exit(f"{type(failure).__name__}: {failure}")
