"""Loads, generates and trains the benchmark's tables."""

import re
import subprocess
import tempfile
import time
from pathlib import Path

from client import Client

HERE = Path(__file__).parent
MEGABYTE = 1 << 20


def load(db: Client, folder: Path, table: str) -> None:
    """Runs FOLDER/tables/TABLE.sql, and copies in FOLDER/data/TABLE.csv.xz if there is one.

    The folder's other tables that the script selects from are loaded while it runs.
    """
    script = folder / f"tables/{table}.sql"
    sources = [
        name
        for name in sorted(set(re.findall(r"\bFROM (\w+)", script.read_text())) - {table})
        if (folder / f"tables/{name}.sql").exists() and not db.value("SELECT to_regclass(%s)", name)
    ]
    for source in sources:
        load(db, folder, source)
    db.psql("-f", script)
    db.run(*(f"DROP TABLE {source}" for source in sources))
    data = folder / f"data/{table}.csv.xz"
    if data.exists():
        copy_in(db, table, data)
    db.run(f"VACUUM ANALYZE {table}")


def copy_in(db: Client, table: str, data: Path) -> None:
    """From CSV with a header, which may be compressed with xz."""
    with subprocess.Popen(["xz", "-dcf", data], stdout=subprocess.PIPE) as unpacked:
        db.psql("-c", f"COPY {table} FROM STDIN (FORMAT csv, HEADER)", stdin=unpacked.stdout)


def run_script(db: Client, script: str) -> None:
    """Through psql, so that each statement has its own transaction."""
    with tempfile.NamedTemporaryFile("w") as file:
        print("SET client_min_messages = warning;", script, file=file, flush=True)
        db.psql("-f", file.name)


def generate_dmv(db: Client, rows: int) -> None:
    db.psql("-v", f"rows={rows}", "-f", HERE / "tables/dmv.sql")
    db.run("VACUUM ANALYZE dmv")


def columns_of(db: Client, table: str) -> list[str]:
    """Quoted, in their order."""
    query = """SELECT quote_ident(attname) FROM pg_attribute
               WHERE attrelid = %s::regclass AND attnum > 0 AND NOT attisdropped ORDER BY attnum"""
    return [name for (name,) in db.rows(query, table)]


def seconds_of(db: Client, statement: str) -> float:
    start = time.perf_counter()
    db.run(statement)
    return time.perf_counter() - start


def train(db: Client, table: str, arguments: str = "") -> dict[str, float]:
    seconds = seconds_of(db, f"SELECT code_train('{table}'{arguments and ', '}{arguments})")
    query = "SELECT blocks, size_bytes FROM code_models WHERE relation = %s::regclass"
    [(blocks, size)] = db.rows(query, table)
    return {"Blocks": blocks, "MB": size / MEGABYTE, "Training, s": seconds}
