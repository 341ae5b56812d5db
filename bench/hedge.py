"""What a hedge costs a page whose walk is short."""

from functools import partial

from client import Client
from pgbench import throughput
from report import print_table
from short import alternate

TICKETS = """
    CREATE TABLE tickets AS
    SELECT i AS id, 1 + floor(1000 * (abs(hashint4(i)) / 2147483648.0) ^ 4)::int AS tenant,
           md5(i::text) AS subject
    FROM generate_series(1, {rows}) AS i;
    ALTER TABLE tickets ADD PRIMARY KEY (id); CREATE INDEX ON tickets (tenant)"""
# Tenant 1 has a sixth of the rows.
PAGE = "SELECT * FROM tickets WHERE tenant = {} ORDER BY id DESC LIMIT 25"
CASES = {
    "Unprepared": ("simple", PAGE.format(1)),
    "Prepared": ("prepared", PAGE.format(1)),
    "Prepared, the tenant as a parameter": (
        "prepared",
        f"\\set tenant 1\n{PAGE.format(':tenant')}",
    ),
}


def report(db: Client, rows: int, rounds: int) -> None:
    db.run(TICKETS.format(rows=rows), "VACUUM ANALYZE", "SELECT code_train('tickets')")
    if db.plan(PAGE.format(1)).get("Custom Plan Provider") != "Hedge":
        raise RuntimeError("the page is not hedged")

    def measure(protocol: str, script: str, hedging: str) -> float:
        return throughput(db, script, hedging, 2, 1, "code.enable_hedging", protocol)

    columns = ("Hedged", "Not hedged")
    table = [
        alternate(case, partial(measure, *run), rounds, columns) for case, run in CASES.items()
    ]
    print_table("A short page, queries a second", table)
