"""Statements whose plans the models change, and their rows of code_statements."""

from psycopg.rows import namedtuple_row

from support import PRELOADED, ROOT

# Every run is costly, so that no test depends on how fast the machine is.
GUARDED = PRELOADED | {
    "code.costly_time": "0",
    "max_parallel_workers_per_gather": "0",
    "jit": "off",
}
GAIN = "SELECT id FROM events WHERE batch = 99 ORDER BY id LIMIT 1"
LOSS = """SELECT count(batch) FROM alerts JOIN events ON id = event
          WHERE a = 1 AND b = 1 AND c = 1 AND (event + a) / 199000 <> 0"""
# The most runs that a statement which is far worse may take to get its verdict.
PATIENCE = 20


def create_tables(db):
    db.psql("-f", ROOT / "tests/guarded.sql")
    db.run("SELECT code_train('events'), code_train('alerts')")


def statements(db):
    cursor = db.connection.cursor(row_factory=namedtuple_row)
    return cursor.execute("SELECT * FROM code_statements").fetchall()


def query_id(db, query):
    return db.explain(query, "VERBOSE")["Query Identifier"]


def statement(db, query):
    """None if it is not listed."""
    wanted = query_id(db, query)
    return next((row for row in statements(db) if row.queryid == wanted), None)


def run_until(db, query, condition, run=None):
    """Runs the statement until its row meets the condition, and returns that row."""
    for _ in range(PATIENCE):
        db.run(run or query)
        if (row := statement(db, query)) and condition(row):
            return row
    raise AssertionError(f"it never happened: {statement(db, query)}")


def is_tried(row):
    return row.trials > 0


def is_decided(row):
    return row.chosen_by == "trial"


def side(db, query):
    """Whose plan EXPLAIN shows."""
    settings = db.explain(query, "SETTINGS")["Settings"]
    return "code" if settings.get("code.planned_with_models") == "on" else "postgres"
