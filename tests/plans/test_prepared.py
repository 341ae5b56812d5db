"""A statement stays on custom plans where its parameters decide the plan, and only there."""

import pytest

from support import shop
from support.shop import find
from work import STEADY, work

# Tenant 0 has half of the rows, tenants 1 to 6 a few of the oldest, and the others a handful each.
INVOICES = """
    CREATE TABLE invoices (id int PRIMARY KEY, tenant int, desk int, cents int);
    INSERT INTO invoices SELECT i,
        CASE WHEN i % 2 = 0 THEN 0 WHEN i < 2400 THEN 1 + i / 2 % 6 ELSE 100 + i % 8000 END,
        i % 5000, i % 900
    FROM generate_series(1, 30000) AS i;
    CREATE INDEX ON invoices (tenant); CREATE INDEX ON invoices (desk);
    CREATE TABLE items (invoice_id int REFERENCES invoices, n int);
    INSERT INTO items SELECT id, 1 FROM invoices; CREATE INDEX ON items (invoice_id)"""
RECENT = "SELECT * FROM invoices WHERE tenant = $1 ORDER BY id DESC LIMIT 20"
MIDDLING = [1, 2, 3, 4, 5, 6, 1, 2]


def create_invoices(db):
    db.run(INVOICES, "VACUUM ANALYZE")
    shop.train(db, "invoices", "items")


@pytest.fixture
def db(shared_database):
    db = shared_database(create_invoices)
    # A hedge would serve every tenant. The tests of that switch it on again.
    db.run(f"SET {STEADY}", "SET code.enable_hedging = off")
    return db


def generic_plans(db):
    return db.value("SELECT sum(generic_plans) FROM pg_prepared_statements")


def call(db, query, arguments):
    db.run("DEALLOCATE ALL", f"PREPARE q AS {query}")
    db.run(*(f"EXECUTE q({argument})" for argument in arguments))


def test_the_largest_tenant_does_not_inherit_a_plan(db):
    with db.stock():
        call(db, RECENT, MIDDLING)
        assert generic_plans(db) == 3 and work(db, "EXECUTE q(0)")[0] > 15000
    call(db, RECENT, MIDDLING)
    assert generic_plans(db) == 0 and work(db, "EXECUTE q(0)")[0] < 200


FORMS = {
    "plain": (RECENT, "{}"),
    "array": (RECENT.replace("= $1", "= ANY ($1)"), "'{{{}}}'"),
    "list": (RECENT.replace("= $1", "IN ($1, $2)"), "{}, -1"),
    "cast": (RECENT.replace("= $1", "= $1::int8"), "{}"),
    "commuted": (RECENT.replace("tenant = $1", "$1 = tenant"), "{}"),
    "limit": (RECENT.replace("20", "$2"), "{}, 20"),
    "keyset": (RECENT.replace("= $1", "= $1 AND id < $2"), "{}, 25000"),
    "lock": (f"{RECENT} FOR UPDATE SKIP LOCKED", "{}"),
    "subquery": (f"SELECT * FROM ({RECENT}) s JOIN items ON invoice_id = id", "{}"),
    "max": ("SELECT max(id) FROM invoices WHERE tenant = $1", "{}"),
    "join": (RECENT.replace("invoices", "invoices JOIN items ON invoice_id = id"), "{}"),
}


@pytest.mark.parametrize("hedging", ["on", "off"])
@pytest.mark.parametrize("form", FORMS)
def test_other_forms_serve_every_tenant(db, form, hedging):
    query, argument = FORMS[form]
    db.run(f"SET code.enable_hedging = {hedging}")
    call(db, query, map(argument.format, MIDDLING))
    assert work(db, f"EXECUTE q({argument.format(0)})")[0] < 500
    assert hedging == "on" or generic_plans(db) == 0


@pytest.mark.parametrize("form", ["plain", "array", "keyset", "lock"])
@pytest.mark.parametrize("first_tenants", [MIDDLING, 8 * [0]], ids=["small", "large"])
def test_a_hedged_statement_goes_generic(db, form, first_tenants):
    query, argument = FORMS[form]
    db.run("SET code.enable_hedging = on")
    call(db, query, map(argument.format, first_tenants))
    assert generic_plans(db) == 3
    for tenant in [0, 1, 101]:
        assert work(db, f"EXECUTE q({argument.format(tenant)})")[0] < 1500


def create_tagged(db):
    db.run(
        INVOICES,
        """CREATE TABLE tagged AS
           SELECT *, ARRAY[tenant] AS tags, jsonb_build_object('tenant', tenant) AS doc,
                  md5(id::text) AS name FROM invoices;
           CREATE INDEX ON tagged (id); CREATE INDEX ON tagged (tenant);
           CREATE INDEX ON tagged (desk);
           CREATE INDEX ON tagged USING gin (tags); CREATE INDEX ON tagged USING gin (doc);
           CREATE INDEX ON tagged (cents) WHERE tenant = 3""",
        "VACUUM ANALYZE tagged",
        "SELECT code_train('tagged')",
    )


@pytest.fixture
def tagged(shared_database):
    db = shared_database(create_tagged)
    db.run(f"SET {STEADY}")
    return db


def assert_as_good_as_custom(db, query, usual, other, slack=100):
    call(db, query, 7 * [usual])
    chosen = [work(db, f"EXECUTE q({argument})")[0] for argument in (usual, other)]
    db.run("SET plan_cache_mode = force_custom_plan")
    for argument, own in zip((usual, other), chosen, strict=True):
        assert own <= 3 * work(db, f"EXECUTE q({argument})")[0] + slack, argument


@pytest.mark.parametrize(
    ("clause", "usual", "other"),
    [
        ("tags @> $1", "'{1}'", "'{0}'"),
        ("doc @> $1", """'{"tenant": 1}'""", """'{"tenant": 0}'"""),
        ("desk > $1", "4900", "4999"),
        ("desk BETWEEN $1 AND $2", "10, 11", "0, 5000"),
        ("($1::int IS NULL OR desk = $1)", "7", "NULL"),
    ],
    ids=["array", "jsonb", "bound", "range", "optional"],
)
def test_other_operators_decide_the_plan_too(tagged, clause, usual, other):
    query = f"SELECT * FROM tagged WHERE {clause} ORDER BY id DESC LIMIT 5"
    tagged.run("SET code.enable_hedging = off")
    assert_as_good_as_custom(tagged, query, usual, other)
    # A hedge may waste about what it saves in planning.
    tagged.run("RESET plan_cache_mode", "SET code.enable_hedging = on")
    assert_as_good_as_custom(tagged, query, usual, other, slack=1100)


def test_two_parameters_with_an_index_each(tagged):
    query = "SELECT * FROM tagged WHERE tenant = $1 AND desk = $2"
    assert_as_good_as_custom(tagged, query, "4, 5", "0, 4")


def test_a_partial_index_that_only_a_custom_plan_can_use(tagged):
    query = "SELECT * FROM tagged WHERE tenant = $1 AND cents = $2"
    assert_as_good_as_custom(tagged, query, "3, 5", "3, 17")


def test_a_pattern_whose_prefix_only_a_custom_plan_can_search_for(tagged):
    tagged.run("BEGIN", "CREATE INDEX ON tagged (name text_pattern_ops)")
    query = "SELECT * FROM tagged WHERE name LIKE $1 ORDER BY id LIMIT 5"
    assert_as_good_as_custom(tagged, query, "'c4ca%'", "'abcd%'")


def test_a_driver_statement_stays_custom(db):
    for setting, expected in [("off", 3), ("on", 0)]:
        db.run(f"SET code.enable = {setting}", "DEALLOCATE ALL")
        db.connection.pgconn.prepare(b"recent", RECENT.encode())
        for tenant in MIDDLING:
            assert db.connection.pgconn.exec_prepared(b"recent", [b"%d" % tenant]).ntuples == 20
        assert generic_plans(db) == expected


def test_a_plpgsql_statement_stays_custom(db):
    def buffers_for_the_largest():
        db.run(
            f"""CREATE OR REPLACE FUNCTION pg_temp.recent(int) RETURNS SETOF invoices
                LANGUAGE plpgsql AS 'BEGIN RETURN QUERY {RECENT}; END'""",
            *(f"SELECT pg_temp.recent({tenant})" for tenant in MIDDLING),
        )
        plan = db.explain("SELECT pg_temp.recent(0)", "ANALYZE, BUFFERS")["Plan"]
        return plan["Shared Hit Blocks"] + plan["Shared Read Blocks"]

    with db.stock():
        assert buffers_for_the_largest() > 150
    assert buffers_for_the_largest() < 20


@pytest.mark.parametrize(
    ("query", "argument"),
    [
        ("SELECT * FROM invoices WHERE id = $1", "{}"),
        ("SELECT * FROM invoices WHERE id = $1 AND tenant = $2", "{0}, {0}"),
        ("SELECT * FROM invoices WHERE id = $1 LIMIT 1", "{}"),
        ("UPDATE invoices SET cents = cents WHERE id = $1", "{}"),
        ("SELECT * FROM invoices JOIN items ON invoice_id = id WHERE id = $1", "{}"),
        ("SELECT * FROM invoices WHERE desk = $1", "{}"),
        ("SELECT * FROM invoices WHERE desk = $1 ORDER BY id DESC LIMIT 3", "{}"),
        ("SELECT * FROM invoices WHERE id > $1 ORDER BY id LIMIT 20", "{}"),
        ("SELECT count(*) FROM invoices WHERE cents = $1", "{}"),
    ],
    ids=["key", "key and tenant", "first", "update", "join", "even", "page", "keyset", "no index"],
)
def test_a_statement_with_one_good_plan_goes_generic(db, query, argument):
    call(db, query, map(argument.format, range(1, 11)))
    assert generic_plans(db) == 5


def test_each_of_many_statements_is_judged(db):
    names = [f"q{n}" for n in range(200)]
    db.run(*(f"PREPARE {name} AS {RECENT}" for name in names))
    for tenant in MIDDLING:
        db.run(";".join(f"EXECUTE {name}({tenant})" for name in names))
    assert generic_plans(db) == 0


def test_statements_prepared_in_one_message_are_each_judged(db):
    db.run(f"PREPARE a AS {RECENT}; PREPARE b AS {RECENT}")
    db.run(*(f"EXECUTE a({tenant}); EXECUTE b({tenant})" for tenant in MIDDLING))
    assert generic_plans(db) == 0


@pytest.mark.parametrize(
    "change", ["ANALYZE invoices", "DISCARD PLANS", "SET search_path = public"]
)
def test_it_stays_custom_when_the_plans_are_dropped(db, change):
    call(db, RECENT, MIDDLING)
    for _ in range(3):
        db.run(change, "EXECUTE q(1)")
    assert generic_plans(db) == 0 and work(db, "EXECUTE q(0)")[0] < 200


@pytest.mark.parametrize(("partitions", "is_rehearsed"), [(4, True), (80, False)])
def test_a_statement_on_many_partitions_is_not_planned_again(
    empty_database, partitions, is_rehearsed
):
    db = empty_database
    db.run(
        "CREATE TABLE days (day int, a int) PARTITION BY LIST (day)",
        *(f"CREATE TABLE d{n} PARTITION OF days FOR VALUES IN ({n})" for n in range(partitions)),
        f"INSERT INTO days SELECT i % {partitions}, i % 7 FROM generate_series(1, 8000) AS i",
        "SELECT code_train('days')",
        # Each planning folds the call.
        """CREATE FUNCTION planned() RETURNS int IMMUTABLE LANGUAGE plpgsql
           AS $$ BEGIN RAISE NOTICE 'planned'; RETURN 1; END $$""",
    )
    call(db, "SELECT planned() FROM days WHERE a = $1", range(5))
    db.notices.clear()
    db.run("EXECUTE q(5)")
    # Core makes the generic plan, and a custom one if it prefers that.
    assert (len(db.notices) > 2) == is_rehearsed


def test_enable_limits_leaves_the_choice_to_postgresql(db):
    db.run("SET code.enable_limits = off")
    call(db, RECENT, MIDDLING)
    assert generic_plans(db) == 3


def test_a_forced_generic_plan_is_obeyed(db):
    call(db, RECENT, MIDDLING)
    db.run("SET plan_cache_mode = force_generic_plan")
    assert [row[0] for row in db.rows("EXECUTE q(0)")] == list(range(30000, 29960, -2))
    assert generic_plans(db) == 1
    assert find(db.plan("EXECUTE q(0)"), Index_Name="invoices_tenant_idx")


def test_a_forced_generic_plan_is_not_compiled_for_its_cost(db):
    db.run("SET jit = on")
    call(db, RECENT, MIDDLING)
    db.run("SET plan_cache_mode = force_generic_plan")
    explained = db.explain("EXECUTE q(1)", "ANALYZE")
    assert "JIT" not in explained


def test_judging_a_plan_changes_no_setting_and_runs_no_volatile_function(db):
    db.run("CREATE TEMP SEQUENCE calls")
    before = db.rows("SELECT name, setting, source FROM pg_settings")
    call(db, f"SELECT nextval('calls'), (SELECT count(*) FROM ({RECENT}) s)", MIDDLING)
    assert db.value("SELECT currval('calls')") == len(MIDDLING)
    assert db.rows("SELECT name, setting, source FROM pg_settings") == before


def test_odd_arguments_change_no_result(db):
    query = RECENT.replace("= $1", "= ANY ($1)")
    arrays = ["NULL", "'{}'", "'{NULL}'", "'{{1,2},{3,0}}'", "'{-5}'", "'{1,1,NULL}'"]
    db.run(f"PREPARE q(int[]) AS {query}")
    for array in 2 * arrays:
        with db.stock():
            expected = db.rows(query.replace("$1", f"{array}::int[]"))
        assert db.rows(f"EXECUTE q({array})") == expected


def test_judging_plans_again_and_again_holds_no_memory(db):
    def used_after(rounds):
        for _ in range(rounds):
            db.run("DISCARD PLANS; EXECUTE q(1)")
        return db.value("SELECT sum(used_bytes) FROM pg_backend_memory_contexts")

    call(db, RECENT, MIDDLING)
    used_after(1)
    before = used_after(20)
    assert used_after(300) < before + 20000


@pytest.mark.parametrize(("prolific", "generic"), [("i % 2 = 0", 0), ("false", 3)])
def test_a_row_with_a_heavy_key_does_not_inherit_a_plan(db, prolific, generic):
    """Every name finds one writer. The plan for most sorts all of a writer's articles."""
    db.run(
        f"""CREATE TABLE writers AS SELECT i AS id, -i AS name FROM generate_series(1, 5000) AS i;
            CREATE TABLE articles AS
                SELECT i AS id, CASE WHEN {prolific} THEN 77 ELSE 1 + i / 2 % 5000 END AS writer
                FROM generate_series(1, 30000) AS i;
            ALTER TABLE writers ADD PRIMARY KEY (id); CREATE INDEX ON writers (name);
            ALTER TABLE articles ADD PRIMARY KEY (id), ADD FOREIGN KEY (writer) REFERENCES writers;
            CREATE INDEX ON articles (writer); ANALYZE writers, articles"""
    )
    shop.train(db, "writers", "articles")
    latest = """SELECT a.* FROM writers w JOIN articles a ON a.writer = w.id WHERE w.name = $1
                ORDER BY a.id DESC LIMIT 10"""
    with db.stock():
        call(db, latest, range(-8, 0))
        assert generic_plans(db) == 3
    call(db, latest, range(-8, 0))
    assert generic_plans(db) == generic and work(db, "EXECUTE q(-77)")[0] < 300


@pytest.mark.parametrize(("wanted", "rest"), [("count(*)", ""), ("*", "ORDER BY id LIMIT 2")])
def test_a_large_tenant_keeps_the_partial_index_for_a_rare_status(db, wanted, rest):
    """For a common status its best plan is the generic one, so no rehearsal shows a better."""
    db.run(
        "BEGIN",
        """CREATE TABLE builds AS
           SELECT i AS id, CASE WHEN i % 20 = 0 THEN 0 ELSE i % 500 END AS project,
                  CASE WHEN i > 99800 THEN 'pending' ELSE 'done' END AS status, md5(i::text)
           FROM generate_series(1, 100000) AS i""",
        "CREATE INDEX ON builds (project, id)",
        "CREATE INDEX ON builds (project) WHERE status = 'pending'",
        "ANALYZE builds; SELECT code_train('builds')",
    )
    query = f"SELECT {wanted} FROM builds WHERE project = $1 AND status = $2 {rest}"
    assert_as_good_as_custom(db, query, "3, 'done'", "0, 'pending'")
    db.run("ROLLBACK")
