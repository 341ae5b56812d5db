"""Loads and trains databases of several tables."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from client import Client
from report import Row
from tables import MEGABYTE, copy_in, seconds_of

SCHEMA_FILES = ("schema.sql", "keys.sql")


def under(folder: Path) -> list[Path]:
    """The folder itself if it holds a database, or else those in it that do."""
    schemas = [*folder.glob("schema.sql")] or sorted(folder.glob("*/schema.sql"))
    return [schema.parent for schema in schemas]


def query_files(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.glob("*.sql")) if path.name not in SCHEMA_FILES]


@contextmanager
def created(admin: Client, name: str, template: str = "template1") -> Iterator[str]:
    admin.run(f'CREATE DATABASE "{name}" TEMPLATE "{template}"')
    yield name
    admin.run(f'DROP DATABASE "{name}" WITH (FORCE)')


def load_and_train(db: Client, folder: Path) -> Row:
    """Runs schema.sql, copies in each TABLE.csv or TABLE.csv.xz, and runs keys.sql."""
    db.psql("-f", folder / "schema.sql")
    for path in sorted(folder.glob("*.csv*")):
        copy_in(db, path.name.split(".")[0], path)
    db.psql("-f", folder / "keys.sql")
    db.run("VACUUM ANALYZE", "CREATE EXTENSION code")
    seconds = seconds_of(db, "CALL code_train_all(min_rows => 0)")
    totals = "SELECT count(*), sum(trained_rows)::bigint, sum(size_bytes)::bigint FROM code_models"
    [(models, rows, size)] = db.rows(totals)
    return {
        "Database": folder.name,
        "Tables": models,
        "Rows": rows,
        "Links": db.value("SELECT count(*) FROM code_links"),
        "MB": size / MEGABYTE,
        "Training, s": seconds,
    }
