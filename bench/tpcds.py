"""Writes TPC-DS at scale factor 1 (generated, 1.2 GB) as a folder for the benchmark's --databases.

Usage: tpcds.py FOLDER

It needs the Python packages duckdb==1.5.5 and duckdb-extension-tpcds==1.5.5.
"""

import importlib
import re
import sys
from pathlib import Path

FACT_KEYS = {
    "store_sales": "ss_item_sk, ss_ticket_number",
    "store_returns": "sr_item_sk, sr_ticket_number",
    "catalog_sales": "cs_item_sk, cs_order_number",
    "catalog_returns": "cr_item_sk, cr_order_number",
    "web_sales": "ws_item_sk, ws_order_number",
    "web_returns": "wr_item_sk, wr_order_number",
    "inventory": "inv_date_sk, inv_item_sk, inv_warehouse_sk",
}
ABBREVIATED = {
    "date": "date_dim",
    "time": "time_dim",
    "cdemo": "customer_demographics",
    "promo": "promotion",
    "hdemo": "household_demographics",
    "addr": "customer_address",
}


def main(folder: Path) -> None:
    # By name, since the lint's environment has neither.
    duckdb, generator = map(importlib.import_module, ("duckdb", "duckdb_extension_tpcds"))
    duck = duckdb.connect()
    duck.load_extension(str(next(Path(generator.__path__[0]).rglob("*.duckdb_extension"))))
    duck.execute("CALL dsdgen(sf = 1)")
    folder.mkdir(parents=True, exist_ok=True)

    tables = [name for (name,) in duck.execute("SHOW TABLES").fetchall()]
    dimensions = {name: name for name in tables if name not in FACT_KEYS} | ABBREVIATED
    schema, primary_keys, foreign_keys = [], [], []
    for table in tables:
        columns = {name: kind for name, kind, *_ in duck.execute(f"DESCRIBE {table}").fetchall()}
        primary = FACT_KEYS.get(table, next(iter(columns)))
        schema.append(f"CREATE TABLE {table} ({', '.join(map(' '.join, columns.items()))});")
        primary_keys.append(f"ALTER TABLE {table} ADD PRIMARY KEY ({primary});")
        targets = [
            (name, dimension)
            for name in columns
            for word, dimension in dimensions.items()
            if name != primary and name.endswith(f"_{word}_sk")
        ]
        if table.endswith("_returns"):
            targets.append((primary, table.replace("_returns", "_sales")))
        foreign_keys += [
            f"ALTER TABLE {table} ADD FOREIGN KEY ({key}) REFERENCES {target} NOT VALID;"
            for key, target in targets
        ]
        duck.table(table).write_csv(str(folder / f"{table}.csv"), header=True)

    queries = [
        f"-- query {number}\n{' '.join(re.sub('--.*', '', text).split())}"
        for number, text in duck.execute("FROM tpcds_queries()").fetchall()
    ]
    files = {"schema": schema, "keys": primary_keys + foreign_keys, "queries": queries}
    for name, lines in files.items():
        (folder / f"{name}.sql").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1])) if len(sys.argv) == 2 else sys.exit(__doc__)
