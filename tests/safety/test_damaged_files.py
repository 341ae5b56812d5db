"""A model's files are only copies. A damaged one is written again from the catalog."""

import os
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psycopg
import pytest

from support import standby_of


def overwrite(file, offset, content):
    with file.open("r+b") as opened:
        opened.seek(offset)
        opened.write(content)


def flip_bits(file, _):
    """Leaves the header and the metadata as they are."""
    content = file.read_bytes()
    overwrite(file, 64, bytes(byte ^ 0x55 for byte in content[64 : len(content) // 2]))


def flip_bits_and_restore_times(file, other):
    # Whoever does this within a tick of the system's clock leaves no trace in the times.
    time.sleep(0.1)
    before = file.stat()
    flip_bits(file, other)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))


DAMAGES = {
    "emptied": lambda file, _: os.truncate(file, 0),
    "truncated": lambda file, _: os.truncate(file, 5000),
    "extended": lambda file, _: os.truncate(file, file.stat().st_size + 4096),
    "bits flipped": flip_bits,
    "bits flipped unseen": flip_bits_and_restore_times,
    "another model": lambda file, other: overwrite(file, 0, other.read_bytes()),
    "unreadable": lambda file, _: file.chmod(0),
}
# Small files are always summed, and large ones only if their times say so.
FILLERS = {"small": "0", "large": "md5((i % 3000)::text) || repeat('x', 100)"}


def create(db, table, filler="0", modulus=20):
    db.run(
        f"""CREATE TABLE {table} AS SELECT i % {modulus} AS a, i % {modulus} AS b, {filler} AS c
            FROM generate_series(1, 10000) AS i""",
        f"ANALYZE {table}; SELECT code_train('{table}')",
    )
    assert db.connect().planned(table=table) == 10000 / modulus
    oid = db.value("SELECT %s::regclass::oid::text", table)
    [file] = [file for file in db.model_files() if file.name.split(".")[2] == oid]
    return file


@pytest.mark.parametrize("size", FILLERS)
@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_file_is_written_again(db, damage, size):
    file, other = create(db, "twins", FILLERS[size]), create(db, "fives", FILLERS[size], 5)
    intact = file.read_bytes()
    assert (len(intact) > 128 * 1024) == (size == "large")
    DAMAGES[damage](file, other)
    reader = db.connect()
    assert (reader.planned(), reader.model("state"), reader.notices) == (500, "ready", [])
    assert file.read_bytes() == intact and file.stat().st_mode & 0o400
    assert file.stat().st_ino in reader.mapped_models()


@pytest.mark.parametrize("size", FILLERS)
@pytest.mark.parametrize("damage", [name for name in DAMAGES if name != "unreadable"])
def test_a_file_is_damaged_while_connections_have_it_mapped(start, damage, size):
    db = start()
    file, other = create(db, "twins", FILLERS[size]), create(db, "fives", FILLERS[size], 5)
    intact, readers = file.read_bytes(), [db.connect(), db.connect()]
    assert [reader.planned() for reader in readers] == [500, 500]
    DAMAGES[damage](file, other)
    for reader in readers:
        assert (reader.planned(), reader.notices) == (500, [])
        assert reader.mapped_models() == {file.stat().st_ino}
    assert file.read_bytes() == intact


def test_a_standby_mends_its_own_file(start):
    db = start()
    create(db, "twins")
    with standby_of(db) as (standby, _):
        assert standby.planned() == 500
        [file] = standby.model_files()
        intact = file.read_bytes()
        os.truncate(file, 0)
        assert (standby.planned(), standby.notices, file.read_bytes()) == (500, [], intact)


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: re.sub(rb'"rows":1', b'"rows":9', content),
        lambda content: re.sub(rb'"joint":0', b'"joint":1', content),
        lambda content: content[:50],
    ],
    ids=["rows", "drift", "truncated"],
)
def test_a_damaged_verdict_is_reached_again(db, damage):
    db.create_twins()
    assert db.connect().planned() == 500
    [verdict] = [file for file in db.shared_files() if "drift" in file.name]
    damaged = damage(verdict.read_bytes())
    assert damaged != verdict.read_bytes()
    verdict.write_bytes(damaged)
    reader = db.connect()
    assert (reader.planned(), reader.notices) == (500, [])
    assert verdict.read_bytes() != damaged


def test_a_file_is_truncated_again_and_again_under_load(start):
    db = start()
    file, is_over = create(db, "twins", FILLERS["large"]), threading.Event()
    values = ", ".join(f"'{number}'" for number in range(300))

    def plan(reader):
        while not is_over.is_set():
            # Only the statement that is being planned at that very moment may fail.
            with suppress(psycopg.errors.InternalError_):
                reader.planned(f"a < 9 AND b > 2 AND c NOT IN ({values})")

    readers = [db.connect(), db.connect()]
    with ThreadPoolExecutor() as pool:
        running = [pool.submit(plan, reader) for reader in readers]
        for _ in range(300):
            os.truncate(file, 0)
            time.sleep(0.01)
        is_over.set()
    assert [each.exception() for each in running] == [None, None]
    assert [(reader.planned(), reader.warnings()) for reader in readers] == [(500, [])] * 2
