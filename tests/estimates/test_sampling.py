"""Training from a sample of a table's pages."""

import pytest

from client import q_error
from support import TWINS
from support.estimates import assert_estimates

ROWS = 100_000
# Each batch and each era lies on adjacent pages.
BIG = f"""SELECT i AS id, i % 20 AS a, i % 20 AS b, i / 100 AS batch, i / 10000 AS era,
                 abs(hashint4(i)) % 20000 AS customer,
                 CASE WHEN i % 5000 = 77 THEN 'rare' || i ELSE 'usual' END AS label
          FROM generate_series(0, {ROWS - 1}) AS i"""


@pytest.fixture
def big(db):
    db.run(f"CREATE TABLE big AS {BIG}", "VACUUM big")
    return db


def assert_sampled(db, table, rows):
    assert q_error(db.model("trained_rows", table), db.count("true", table)) < 1.1
    assert q_error(db.model("sample_rows", table), rows) < 1.2


def groups(db, columns, table="big"):
    return db.plan(f"SELECT DISTINCT {columns} FROM {table}")["Plan Rows"]


def test_few_pages_are_read(db):
    db.run(
        """CREATE TABLE sparse (a int, b int) WITH (fillfactor = 10);
           INSERT INTO sparse SELECT i % 4, i % 4 FROM generate_series(1, 200000) AS i""",
        "VACUUM sparse",
    )
    pages = db.value("SELECT relpages FROM pg_class WHERE relname = 'sparse'")
    training = "SELECT code_train('sparse', read_rows => 2000)"
    plan = db.explain(training, "ANALYZE, BUFFERS")["Plan"]
    assert plan["Shared Hit Blocks"] + plan["Shared Read Blocks"] < pages / 2
    assert_sampled(db, "sparse", 2000)
    assert_estimates(db, "sparse", TWINS)


def test_the_argument_and_the_setting(big):
    big.run("SET code.read_rows = 5000", "SELECT code_train('big')")
    assert_sampled(big, "big", 5000)
    assert big.model("state", "big") == "ready"
    big.run("SELECT code_train('big', read_rows => 10000)")
    assert_sampled(big, "big", 10000)
    big.run("SELECT code_train('big', read_rows => 10000, sample_rows => 3000)")
    assert_sampled(big, "big", 3000)
    assert_estimates(big, "big", TWINS, within=1.3)
    big.run(f"SELECT code_train('big', '{{a,b}}', read_rows => {2**63 - 1})")
    assert (big.model("trained_rows", "big"), big.model("sample_rows", "big")) == (ROWS, None)


def test_a_table_that_was_never_vacuumed(db):
    db.run(f"CREATE TABLE big AS {BIG}", "SELECT code_train('big', read_rows => 10000)")
    assert q_error(db.model("trained_rows", "big"), ROWS) < 1.1
    assert db.model("sample_rows", "big") < 20000
    assert_estimates(db, "big", TWINS)


def test_rows_that_are_clustered_on_disk(big):
    big.run("SELECT code_train('big', read_rows => 5000)")
    assert_estimates(
        big,
        "big",
        TWINS,
        *(f"era = {era}" for era in range(10)),
        "era = 3 AND batch BETWEEN 300 AND 349",
        "id >= 90000 AND era = 9",
        "id < 20000 AND a < 10",
        within=1.35,
    )
    # Some of these batches lie on no page that was read.
    assert_estimates(big, "big", *(f"batch = {batch}" for batch in range(500, 520)), within=5)


def test_a_rare_value_is_never_absent(big):
    big.run("SELECT code_train('big', read_rows => 2000)")
    for predicate in [
        *(f"label = 'rare{i}'" for i in range(77, ROWS, 5000)),
        "label = 'rare77' AND era = 0",
        "label <> 'usual'",
        "label LIKE 'rare%'",
        "label IS NULL",
        "a = 20",
        f"id = {ROWS - 1}",
        "id <= 0",
    ]:
        assert 0 < big.value("SELECT code_estimate('big', %s)", predicate) < 200, predicate


def test_distinct_counts(big):
    big.run("SELECT code_train('big', read_rows => 10000)")
    truths = {
        columns: big.value(f"SELECT count(DISTINCT ({columns})) FROM big")
        for columns in ["id", "a, b", "batch", "batch, era", "customer", "a, era", "customer, a"]
    }
    estimates = {columns: groups(big, columns) for columns in truths}
    assert all(q_error(estimates[c], truths[c]) < 1.5 for c in truths), (estimates, truths)


def test_a_join_along_a_foreign_key(db):
    # The first hundredth of the customers places half of the orders.
    db.run(
        """CREATE TABLE customers AS SELECT i AS id, i < 200 AS large, i % 10 AS region
                                     FROM generate_series(0, 19999) AS i;
           ALTER TABLE customers ADD PRIMARY KEY (id);
           CREATE TABLE orders AS
               SELECT abs(hashint4(i)) % CASE i % 2 WHEN 0 THEN 200 ELSE 20000 END AS customer,
                      i % 2 = 0 AS bulk FROM generate_series(1, 100000) AS i;
           ALTER TABLE orders ADD FOREIGN KEY (customer) REFERENCES customers""",
        "VACUUM customers, orders",
        "SET code.read_rows = 10000",
        "CALL code_train_all()",
    )
    assert_sampled(db, "orders", 10000)
    joined = "orders JOIN customers ON id = customer"
    predicates = ["true", "large", "NOT large", "large AND bulk", "region = 3"]
    assert_estimates(db, joined, *predicates, within=1.6)


def test_partitions(db):
    db.run(
        f"""CREATE TABLE source AS {BIG};
            CREATE TABLE big (LIKE source) PARTITION BY RANGE (id);
            CREATE TABLE empty PARTITION OF big FOR VALUES FROM (-9) TO (0);
            CREATE TABLE tiny PARTITION OF big FOR VALUES FROM (0) TO (40);
            CREATE TABLE small PARTITION OF big FOR VALUES FROM (40) TO (20000);
            CREATE TABLE large PARTITION OF big DEFAULT;
            INSERT INTO big TABLE source""",
        "VACUUM big",
        "SELECT code_train('big', read_rows => 10000)",
    )
    assert_sampled(db, "big", 10000)
    assert db.model("state", "big") == "ready"
    for table in ["big", "small", "large"]:
        assert_estimates(db, table, TWINS, "era IN (1, 2)", "era < 4 AND a < 10", within=1.35)
    assert_estimates(db, "tiny", "a < 10", within=2.5)


def test_a_view(big):
    big.run("CREATE VIEW late AS SELECT a, b, era FROM big WHERE era >= 5")
    big.run("SELECT code_train('late', read_rows => 5000)")
    assert_sampled(big, "late", 5000)
    for predicate in [TWINS, "era = 9"]:
        estimate = big.value("SELECT code_estimate('late', %s)", predicate)
        assert q_error(estimate, big.count(predicate, "late")) < 1.25


def test_a_foreign_table_is_sampled_by_its_server(db, start):
    remote = start({"log_statement": "all"}, extension=False)
    remote.run(f"CREATE TABLE big AS {BIG}", "CREATE VIEW shown AS TABLE big")
    db.run(
        f"""CREATE EXTENSION postgres_fdw;
            CREATE SERVER far FOREIGN DATA WRAPPER postgres_fdw
                OPTIONS (host '{remote.cluster.home}', port '5432', dbname 'postgres');
            CREATE USER MAPPING FOR CURRENT_USER SERVER far;
            CREATE FOREIGN TABLE big (a int, b int, era int) SERVER far;
            CREATE FOREIGN TABLE shown (a int, b int, era int) SERVER far;
            SELECT code_train('big', read_rows => 5000)"""
    )
    # Each fetch brings a hundred rows, and training scans twice.
    assert 0 < remote.cluster.log.read_text().count("FETCH 100") < ROWS / 100 / 4
    # A remote view cannot be sampled there.
    db.run("SELECT code_train('shown', read_rows => 5000)")
    for table in ["big", "shown"]:
        assert_sampled(db, table, 5000)
        assert_estimates(db, table, TWINS, "era = 9", within=1.25)


def test_bad_arguments(db):
    db.create_twins(train=False)
    for rows in [0, -1]:
        error = db.error(f"SELECT code_train('twins', read_rows => {rows})")
        assert error["MESSAGE_PRIMARY"] == f"read_rows {rows} is out of range".encode()
        assert db.error(f"SET code.read_rows = {rows}")["SQLSTATE"] == b"22023"


def test_a_sample_of_next_to_nothing(db):
    db.create_twins(train=False)
    for rows in [1, 2, 10]:
        db.run(f"SELECT code_train('twins', read_rows => {rows})")
        assert q_error(db.planned("a >= 0"), 10000) < 3, rows
        assert 1 <= groups(db, "a, b", "twins") <= 10000
    db.run("TRUNCATE twins", "SELECT code_train('twins', read_rows => 1)")
    assert db.model("trained_rows") == 0


def test_a_refresh_keeps_sampling(big):
    big.run("SELECT code_train('big', '{a,b}', read_rows => 5000)")
    for mode in ["warm", "full", "auto"]:
        big.run("INSERT INTO big (a, b) SELECT 1, 1 FROM generate_series(1, 10000)", "VACUUM big")
        big.run(f"SELECT code_refresh('big', '{mode}')")
        assert_sampled(big, "big", 5000)
        assert_estimates(big, "big", TWINS, within=1.25)
    big.run("CALL code_train_all()")
    assert_sampled(big, "big", 5000)
