"""What a hedge costs a page whose walk is short."""

from client import Client
from report import print_table
from turns import Query, Side, compare

TICKETS = """
    CREATE TABLE tickets AS
    SELECT i AS id, 1 + floor(1000 * (abs(hashint4(i)) / 2147483648.0) ^ 4)::int AS tenant,
           md5(i::text) AS subject
    FROM generate_series(1, {rows}) AS i;
    ALTER TABLE tickets ADD PRIMARY KEY (id); CREATE INDEX ON tickets (tenant)"""
# Tenant 1 has a sixth of the rows.
PAGE = "SELECT * FROM tickets WHERE tenant = {} ORDER BY id DESC LIMIT 25"
CASES = {
    "Unprepared": Query(PAGE.format(1)),
    "Prepared": Query(PAGE.format(1), is_prepared=True),
    "Prepared, the tenant as a parameter": Query(PAGE.format("$1"), range(1, 2), is_prepared=True),
}


def report(db: Client, rows: int, rounds: int) -> None:
    db.run(TICKETS.format(rows=rows), "VACUUM ANALYZE", "SELECT code_train('tickets')")
    if db.plan(PAGE.format(1)).get("Custom Plan Provider") != "Hedge":
        raise RuntimeError("the page is not hedged")
    on, off = (Side(db, {"code.enable_hedging": value}) for value in ("on", "off"))
    table = [
        compare(query, on, off, rounds).row(case, "Hedged", "Not hedged")
        for case, query in CASES.items()
    ]
    print_table("A short page, queries a second", table)
