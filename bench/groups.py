"""Distinct counts, and filters on documents, arrays and expressions."""

import re
from pathlib import Path

import queries
import tables
from client import Client
from report import print_table

EXPRESSIONS = "workloads/*.expressions.tsv"


def report(db: Client, folder: Path, limit: int | None) -> None:
    workloads = {path.stem: queries.read(path, limit) for path in folder.glob("groups.tsv")}
    for path in sorted(folder.glob(EXPRESSIONS)):
        select = f"SELECT * FROM {path.name.split('.')[0]} WHERE "
        workloads[path.stem] = [(n, select + where) for n, where in queries.read(path, limit)]

    text = "\n".join(query for own in workloads.values() for _, query in own)
    for table in sorted(set(re.findall(r"\bFROM (\w+)", text))):
        if (folder / f"tables/{table}.sql").exists():
            tables.load(db, folder, table)
            tables.train(db, table)
    scores = [queries.score(db, name, own) for name, own in workloads.items()]
    print_table("Groups and expressions", scores)
