"""The paper's update experiment on the generated dmv, and a harder one."""

from client import Client
from report import Row, print_table
from studies import C843
from tables import seconds_of, train
from workloads import Workload, draw_around_rows

IS_LATE = "hashtid(ctid) % 20 = 0"
CHANGES = {
    "5% more of the same": f"SELECT * FROM dmv WHERE {IS_LATE}",
    # Later dates, new counties, and classes paired with bodies that they never had.
    "15% that differ": """
        SELECT record_type, registration_class, state, county || 'b', 'body' || length(color) * 7,
               fuel_type, reg_valid_date + 400, color, suspension_indicator, scofflaw_indicator,
               revocation_indicator
        FROM dmv WHERE hashtid(ctid) % 7 = 0""",
}
SOLVERS = {"split": "", "als": f"{C843}, method => 'als', rank => 20"}


def report(db: Client, queries: int) -> None:
    for change, new_rows in CHANGES.items():
        db.run(f"CREATE TABLE changing AS SELECT * FROM dmv WHERE NOT {IS_LATE}")
        db.run("VACUUM ANALYZE changing")
        rows: list[Row] = []
        for method, arguments in SOLVERS.items():
            train(db, "changing", arguments)
            with db.connection.transaction(force_rollback=True):
                db.run(f"INSERT INTO changing {new_rows}", "ANALYZE changing")
                workload = draw_around_rows(db, "changing", queries)
                scores = workload.evaluate(db)
                if not rows:
                    rows.append({"Model": "PostgreSQL", "q-error": scores["postgres"].q_errors})
                rows.append({"Model": f"{method}, as it was", "q-error": scores["code"].q_errors})
                for mode in ("weights", "append", "warm", "full"):
                    rows.append({"Model": f"{method}, {mode}", **refresh(db, workload, mode)})
            db.run("VACUUM ANALYZE changing")
        print_table(f"Update: {change}", rows)
        db.run("DROP TABLE changing")


def refresh(db: Client, workload: Workload, mode: str) -> Row:
    """Leaves the model as it was, for the next mode to start from."""
    with db.connection.transaction(force_rollback=True):
        seconds = seconds_of(db, f"SELECT code_refresh('{workload.table}', '{mode}')")
        errors = workload.evaluate(db)["code"].q_errors
    return {"q-error": errors, "Refresh, s": seconds}
