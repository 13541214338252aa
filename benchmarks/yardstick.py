"""Makes a download with whichever release is first on the path, and prints the seconds it took.

The database's URL, the trial, its last event and its seed come as JSON on the standard input.
"""

import json
import sys
import time

from app.memory import collect_seldom
from app.reports import tasks
from app.storage.database import connect
from app.storage.store import snapshot


def main() -> None:
    collect_seldom()
    asked = json.load(sys.stdin)
    trial = asked["trial"], asked["through"], bytes.fromhex(asked["seed"])
    for _ in range(asked["times"]):
        with snapshot(connect(asked["url"])) as db:
            db.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
            start = time.perf_counter()
            if asked["name"] == "audit.pdf":
                tasks.audit_pdf(db, *trial, False)
            else:
                tasks.audit_zip(db, *trial)
            print(time.perf_counter() - start)


if __name__ == "__main__":
    main()
