"""Many clients share a few server connections through PgBouncer, a transaction at a time."""

import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

import throwaway
from support import ROOT, wait_until
from support.guard import GAIN, LOSS, PATIENCE, side, statement

CLIENTS, SERVERS = 12, 3
CONFIGURATION = f"""
[databases]
guarded = host={{home}} user=postgres
[pgbouncer]
listen_port = 6432
unix_socket_dir = {{home}}
auth_type = any
pool_mode = transaction
default_pool_size = {SERVERS}
"""


@pytest.fixture
def pooled(db):
    """A function that connects through the pooler, which listens only on a private socket."""
    home, owner = db.cluster.home, throwaway.SERVER_USER
    program = shutil.copy(ROOT / "target/pgbouncer/usr/sbin/pgbouncer", home)
    (home / "pooler.ini").write_text(CONFIGURATION.format(home=home))
    user = ["--user", owner.pw_name] if owner else []
    with subprocess.Popen([program, "--quiet", *user, home / "pooler.ini"], cwd=home) as pooler:
        try:
            wait_until((home / ".s.PGSQL.6432").exists)
            address = f"host={home} port=6432 dbname=guarded user=postgres"
            yield lambda: psycopg.connect(address, prepare_threshold=None)
        finally:
            pooler.terminate()


@pytest.mark.parametrize("mode", ["prove", "revert"])
def test_pooled_clients_get_their_rows_and_in_the_end_the_better_plans(db, pooled, mode):
    expected = [db.rows(GAIN), db.rows(LOSS)]
    db.run(f"ALTER DATABASE guarded SET code.guard = {mode}", f"SET code.guard = {mode}")
    db.run("SELECT code_statements_reset()")

    def client(_):
        notices = []
        with pooled() as connection:
            connection.add_notice_handler(notices.append)
            for _ in range(PATIENCE // 2):
                assert [connection.execute(query).fetchall() for query in [GAIN, LOSS]] == expected
                connection.commit()
        assert not notices

    with ThreadPoolExecutor(CLIENTS) as threads:
        list(threads.map(client, range(CLIENTS)))
    assert (side(db, GAIN), side(db, LOSS)) == ("code", "postgres")
    assert statement(db, GAIN).calls == statement(db, LOSS).calls == CLIENTS * PATIENCE // 2
