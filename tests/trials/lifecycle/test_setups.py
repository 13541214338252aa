from app.access.roles import COMMAND_LINE
from app.storage import backups
from app.storage.database import reach_database
from app.storage.settings import Settings
from app.storage.store import open_store
from app.trials.lifecycle import setups


def test_an_unfinished_set_up_survives_backup_and_restore(new_database, tmp_path):
    old, new = (Settings(tmp_path / name, new_database()) for name in ("old", "new"))
    typed = {"sites": {"table": "Name\tId\r\nHôpital\\\0"}}
    with open_store(old) as store:
        with store.transaction() as db:
            setups.save(db, COMMAND_LINE, setups.Setup(start="blinded", typed=typed))
        backups.back_up(store.engine, old, tmp_path / "backup.zip", with_key=True)
    with (
        backups.open_backup(tmp_path / "backup.zip") as (archive, manifest),
        reach_database(new) as engine,
        engine.begin() as db,
    ):
        backups.restore(db, new, archive, manifest)
    with open_store(new) as store:
        assert [(each.start, each.typed) for each in setups.unfinished(store)] == [
            ("blinded", typed)
        ]
