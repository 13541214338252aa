"""A real service and a real worker, which is killed, and a REDCap that misbehaves."""

import io
import random
import threading
import zipfile

import pytest

from app.storage.settings import Outbound, Settings
from app.storage.store import open_store
from app.trials.redcap import differences, schedule, sync
from app.trials.redcap.links import LinkStatus
from app.trials.trial import reading
from tests.support.pages import Visitor
from tests.support.processes import Installation, is_gone, wait_for
from tests.support.redcap import Linked, Project, StandIn


@pytest.fixture
def stand_in():
    yield (made := StandIn())
    made.stop()


@pytest.mark.long
def test_every_complete_record_ends_with_one_allocation_written_back(installation, stand_in):
    installation.environment = {"EQUIPOISE_OUTBOUND_HOSTS": "127.0.0.1"}
    service = installation.serve(jobs=True)
    trial, project = installation.api(service).trial(), Project(stand_in)
    linked = Linked(None, trial, project, poll_seconds=10, responses={"score": "score"}).link()
    chance, records = random.Random(17), []

    def enter(count):
        """A third of the triggers are dropped and a third doubled, and they come in any order."""
        new = [str(len(records) + i) for i in range(count)]
        records.extend(new)
        for record in new:
            project.complete(record, chance.choice(["north", "south"]), age=chance.randint(20, 90))
        triggers = [record for i, record in enumerate(new) for _ in range(i % 3)]
        chance.shuffle(triggers)
        for record in triggers:
            assert linked.trigger(record).status_code == 200

    def kill_the_worker():
        (worker,) = [child for child in service.family() if "app.jobs.worker" in child.cmdline()]
        worker.kill()
        wait_for(lambda: is_gone(worker), "the worker to die")

    def written():
        return sum(all(project.result(record)) for record in records)

    project.faults.extend(["count 0", "count 0"])
    enter(6)
    wait_for(lambda: written() == 6, "the first records, after two counts of 0")

    project.status = 503
    enter(6)
    wait_for(lambda: linked.status()["error"], "REDCap to be found down")
    enter(3)

    # Killed with allocations made, and the write-back on its way and never saved.
    killed = threading.Event()

    def kill_on_import(form):
        if "data" in form and not killed.is_set():
            kill_the_worker()
            project.faults.append("count 0")
            killed.set()

    project.when_asked, project.status = kill_on_import, 200
    wait_for(killed.is_set, "a write-back to be under way")
    assert written() == 6

    # And killed among the enrolments.
    enter(30)
    wait_for(lambda: sum(site["linked"] for site in linked.status()["sites"]) > 17, "enrolments")
    kill_the_worker()
    project.save("0", score=12, outcome_complete=2)
    project.complete("partial", baseline_complete=0)
    linked.trigger("partial")

    wait_for(lambda: written() == len(records), "every record")
    wait_for(lambda: trial.patient("0", project.groups["0"]).json()["responses"], "the response")
    made = trial.allocations()
    assert sorted((m["patient_id"], m["site"], m["arm"], m["receipt"]) for m in made) == sorted(
        (record, project.groups[record], *project.result(record)[::2]) for record in records
    )
    assert linked.kinds() == linked.kinds("south") == []
    assert trial.verdict()["holds"]

    with open_store(Settings(installation.data_dir)) as store:
        admin = Visitor.in_role(store, trial, "admin")
    seen = "".join(admin.get(f"/trials/{trial.id}/redcap{end}").text for end in ("", "/settings"))
    assert installation.run("backup", "backup.zip").returncode == 0
    for content in (
        trial.download("audit.zip"),
        (installation.directory / "backup.zip").read_bytes(),
    ):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            seen += "".join(str(archive.read(name)) for name in archive.namelist())
    assert "the worker has stopped" in service.output
    assert project.token not in seen + service.output
    assert linked.trigger_path not in service.output
    print(f"\n{len(made)} records, {len(project.requests)} requests to REDCap")

    _restore_and_go_on(installation, linked)


def _restore_and_go_on(installation, linked):
    """The backup carries the link, and lacks a patient whom REDCap knows to be randomized."""
    linked.project.complete("late")
    linked.trigger("late")
    wait_for(lambda: all(linked.project.result("late")), "a record after the backup")
    installation.close()
    (folder := installation.directory / "restored").mkdir()
    restored = Installation(folder)
    assert restored.run("restore", "../backup.zip", "--no-pause").returncode == 0
    with open_store(Settings(restored.data_dir, outbound=Outbound("127.0.0.1"))) as store:
        with store.transaction() as db:
            schedule.poll_now(db, linked.trial.id)
        sync.run_if_due(store, linked.trial.id)
        with reading(store, linked.trial.id) as trial:
            link, found = LinkStatus.of(trial).link, differences.stored(trial.db, trial.id)
    assert (link.error, sum(site.linked for site in link.sites)) == (None, 45)
    assert [(each.record, each.kind) for each in found] == [("late", "holds_allocation")]
