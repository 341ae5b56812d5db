"""The paper's studies, on the generated dmv: filters, R, k and t, bins, and the two solvers."""

import json

from client import Client
from report import print_table
from tables import train
from workloads import Workload, draw_like_the_paper

GROUPS = [
    ["record_type", "scofflaw_indicator", "suspension_indicator"],
    ["fuel_type", "revocation_indicator"],
]
MERGED = f"merged => '{json.dumps(GROUPS)}'"
# Room for the rank to be what limits a block.
ROOM = "max_size => '142MB'"
C843 = f"{ROOM}, {MERGED}, block_size => 4, cover => 3"

STUDIES = {
    "R, with C(8,4,3)": {str(rank): f"{C843}, rank => {rank}" for rank in (200, 2000, 5000, 10000)},
    "k and t, with R = 5,000": {
        "C(8,4,3)": f"{C843}, rank => 5000",
        "C(11,4,3)": f"{ROOM}, block_size => 4, cover => 3, rank => 5000",
        "C(11,4,2)": f"{ROOM}, block_size => 4, cover => 2, rank => 5000",
        "C(11,5,3)": f"{ROOM}, block_size => 5, cover => 3, rank => 5000",
        "C(11,6,4)": f"{ROOM}, block_size => 6, cover => 4, rank => 5000",
    },
    "Bins, with C(8,4,3)": {str(bins): f"{C843}, bins => {bins}" for bins in (9, 14, 20, 160)},
    "Solver, with C(8,4,3)": {
        f"{method}, R = {rank}": f"{C843}, method => '{method}', rank => {rank}"
        for rank in (20, 100)
        for method in ("split", "als")
    },
}


def report(db: Client, workload: Workload) -> None:
    by_filters = {
        count: draw_like_the_paper(db, "dmv", 1500, range(count, count + 1)).where_empty(False)
        for count in range(2, 6)
    }
    rows = []
    for design, arguments in {"C(8,4,3)": C843, "automatic": ""}.items():
        train(db, "dmv", arguments)
        for count, own in by_filters.items():
            first = {"Design": design, "Filters": count, "Queries": len(own.truths)}
            rows.append({**first, **own.evaluate(db)["code"].columns()})
    print_table("Number of filters", rows)

    for title, variants in STUDIES.items():
        rows = []
        for name, arguments in variants.items():
            costs = train(db, "dmv", arguments)
            rows.append({"Setting": name, **workload.evaluate(db)["code"].columns(), **costs})
        print_table(title, rows)
