"""Checks of estimates against true counts."""

from client import q_error


def assert_near(estimate, truth, within):
    assert q_error(estimate, truth) <= within, f"estimated {estimate}, and there are {truth}"


def assert_scan(db, table, predicate, within=1.2):
    assert_near(db.planned(predicate, table), db.count(predicate, table), within)


def assert_estimates(db, table, *predicates, within=1.2):
    """Reports all the misses at once, each with its estimate and its true count."""
    rows = {p: (db.planned(p, table), db.count(p, table)) for p in predicates}
    misses = [f"{p}: {pair}" for p, pair in rows.items() if q_error(*pair) > within]
    assert not misses, "\n".join(misses)


def assert_query(db, query, within=1.2):
    truth = db.value(f"SELECT count(*) FROM ({query}) AS counted")
    assert_near(db.plan(query)["Plan Rows"], truth, within)


def assert_stock(db, query):
    """The plan, with its rows and costs, is the one without a model."""
    with db.stock():
        stock = db.plan(query)
    assert db.plan(query) == stock


def model_columns(db, table):
    query = (
        "SELECT column_name FROM code_columns WHERE relation = %s::regclass AND left_out IS NULL"
    )
    return {name for (name,) in db.rows(query, table)}


def peak_megabytes(db):
    """The most memory that the connection's backend has held."""
    with open(f"/proc/{db.pid}/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024
