from urllib.parse import quote

import pytest
from sqlalchemy import text

from app.storage.database import connect
from app.storage.settings import SetupError


def arguments(url):
    engine = connect(url)
    return engine.dialect.create_connect_args(engine.url)[1]


@pytest.mark.parametrize(
    "form",
    [
        "postgresql://equipoise@{live}/postgres",
        "postgresql://equipoise@{live}:5432/postgres",
        "postgres://equipoise@{dead}:5433,{live}:5432/postgres",
        "postgresql+psycopg://equipoise@{dead},{live}/postgres",
        "postgresql:///postgres?host={dead},{live}&port=5432&user=equipoise",
        "postgresql://equipoise@/postgres?host={dead},{live}",
        "postgresql://equipoise@:5432/postgres?host={live}",
        "postgresql://equipoise@/postgres?host={dead}:5433&host={live}:5432",
        "host='{plain}' user=equipoise dbname=postgres",
    ],
)
def test_libpqs_forms_connect_and_survive_being_passed_to_a_worker(store, tmp_path, form):
    plain = store.engine.url.query["host"]
    url = form.format(live=quote(plain, safe=""), dead=quote(str(tmp_path), safe=""), plain=plain)
    engine = connect(connect(url).url.render_as_string(hide_password=False))
    with engine.connect() as db:
        assert db.scalar(text("SELECT current_database()")) == "postgres"
    engine.dispose()


@pytest.mark.parametrize(
    ("hosts", "host", "port"),
    [
        ("a.invalid:1,b.invalid:2", "a.invalid,b.invalid", "1,2"),
        ("a.invalid,b.invalid:2", "a.invalid,b.invalid", ",2"),
        ("[::1]:1,[::1]:2", "::1,::1", "1,2"),
    ],
)
def test_of_several_hosts_the_writable_one_is_sought(hosts, host, port):
    found = arguments(f"postgresql://me:p%40ss@{hosts}/db?sslmode=require")
    assert (found["host"], found["port"], found["password"]) == (host, port, "p@ss")
    assert (found["target_session_attrs"], found["sslmode"]) == ("read-write", "require")


def test_keepalives_are_on_and_the_url_may_tune_them():
    found = arguments("postgresql://me@db.invalid/db?keepalives_idle=60")
    assert (found["keepalives"], found["keepalives_idle"]) == ("1", "60")


@pytest.mark.parametrize("rest", ["a:1,b:x/db", "a:1,b:2/db?port=1,2,3", "a,b/db?colour=red"])
def test_a_bad_url_is_refused_without_its_password(rest):
    with pytest.raises(SetupError, match="must look like") as raised:
        connect(f"postgresql://me:hunter2@{rest}")
    assert "hunter2" not in str(raised.value)
