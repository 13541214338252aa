from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.load import RULE, SITES, SiteClient, assert_sound

CLIENTS = 32


@pytest.mark.long
@pytest.mark.parametrize("patients", [80, 2000])
def test_many_clients_against_two_processes(installation, rng, patients):
    first, second = installation.serve(), installation.serve()
    capacity = patients // 4  # A third of the patients want each site, so two of them fill.
    sites = [{"id": "north"}, *({"id": site, "capacity": capacity} for site in SITES[1:])]
    trial = installation.api(first).trial(rule=RULE, sites=sites)

    # Every other patient is sent three times at about the same moment, to both processes.
    order = [i for i in rng.permutation(patients).tolist() for _ in range(1 + 2 * (i % 2))]
    work = [((first, second)[k % 2].address, i) for k, i in enumerate(order)]

    def run(client, share):
        replies = []
        for address, i in share:
            replies.append(client.enrol(address, i))
            if replies[-1].status_code == 201 and i % 4 == 0:
                assert client.respond(address, i).status_code == 201
        return replies

    clients = [SiteClient(trial) for _ in range(CLIENTS)]
    with ThreadPoolExecutor(CLIENTS) as pool:
        shares = pool.map(run, clients, (work[c::CLIENTS] for c in range(CLIENTS)))
        replies = [reply for share in shares for reply in share]

    statuses = Counter(reply.status_code for reply in replies)
    assert set(statuses) == {200, 201, 409}
    assert {r.json()["type"] for r in replies if r.is_error} == {"urn:equipoise:site-full"}
    items = assert_sound(trial, [reply.json() for reply in replies if reply.is_success])
    assert len(items) == statuses[201]
    by_site = Counter(item["site"] for item in items)
    assert by_site == {"north": len(range(0, patients, 3)), "south": capacity, "east": capacity}
    print(f"\n{len(replies)} enrolments from {CLIENTS} clients: {dict(statuses)}")
