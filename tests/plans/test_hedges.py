"""A plan that stops early loses little, also where no model can tell which plan is the better."""

import re

import pytest

from support import nodes, shop
from support.hedges import hedges, run_hedges
from support.shop import find
from work import FORCED, STEADY, is_worse, rows_handled, settings, work

ROWS = 60000
# Author 1 has written every other post. Author 2 has written only 300 of the oldest.
POSTS = f"""
    SELECT i AS id, i / 20 AS day, md5(i::text) AS body,
           CASE WHEN i % 2 = 0 THEN 1 WHEN i < 600 THEN 2 ELSE 10 + i % 400 END AS author
    FROM generate_series(1, {ROWS}) AS i"""
BUSY, DORMANT = 1, 2


def create_posts(db):
    db.run(
        f"CREATE TABLE posts AS {POSTS}",
        "CREATE TABLE parted (LIKE posts) PARTITION BY HASH (id)",
        *(
            f"CREATE TABLE part{n} PARTITION OF parted FOR VALUES WITH (MODULUS 3, REMAINDER {n})"
            for n in range(3)
        ),
        "INSERT INTO parted TABLE posts",
        *(
            f"""ALTER TABLE {table} ADD PRIMARY KEY (id);
                CREATE INDEX ON {table} (author); CREATE INDEX ON {table} (day)"""
            for table in ["posts", "parted"]
        ),
        """CREATE TABLE authors AS SELECT i AS id, md5(i::text) AS name
           FROM generate_series(1, 410) AS i""",
        "ALTER TABLE authors ADD PRIMARY KEY (id); CREATE INDEX ON authors (name)",
        "VACUUM ANALYZE",
        "CREATE ROLE reader",
        "GRANT SELECT ON posts TO reader",
    )
    shop.train(db, "posts", "parted", "authors")


@pytest.fixture
def db(shared_database):
    return shared_database(create_posts)


def by(author):
    """No planner knows the value of a subquery."""
    return f"author = (SELECT {author})"


NEWEST = "SELECT * FROM posts WHERE {} ORDER BY id DESC"
PAGE = f"{NEWEST} LIMIT 10"
IDS = "SELECT id FROM posts WHERE {} ORDER BY id DESC LIMIT 10"
SHAPES = {
    "limit": PAGE,
    "offset": f"{PAGE} OFFSET 30",
    "fetch first": f"{NEWEST} FETCH FIRST 10 ROWS WITH TIES",
    "no order": "SELECT * FROM posts WHERE {} AND id > 300 LIMIT 200",
    "max": "SELECT max(id) FROM posts WHERE {}",
    "exists": "SELECT EXISTS (SELECT FROM posts WHERE {} AND id % 600 = 0)",
    "join": PAGE.replace("posts", "posts p JOIN authors a ON a.id = author").replace(
        " id", " p.id"
    ),
    "groups": "SELECT day, count(*) FROM posts WHERE {} GROUP BY day ORDER BY day DESC LIMIT 5",
    "partitions": PAGE.replace("posts", "parted"),
    "view": f"SELECT * FROM ({NEWEST}) s LIMIT 10",
    "view of partitions": f"SELECT * FROM ({NEWEST.replace('posts', 'parted')}) s LIMIT 10",
    "cte": f"WITH page AS MATERIALIZED ({PAGE}) TABLE page",
    "update": f"UPDATE posts SET body = '' WHERE id IN ({IDS})",
    "delete": f"WITH page AS ({IDS} FOR UPDATE) DELETE FROM posts WHERE id IN (TABLE page)",
    "skip locked": f"{PAGE} FOR UPDATE SKIP LOCKED",
}


def work_undone(db, query):
    with db.connection.transaction(force_rollback=True):
        return work(db, query)[0]


def least_work(db, query):
    """Of the plans that PostgreSQL can be made to take."""
    found = []
    for setting in FORCED:
        with settings(db, f"code.enable = off; SET {setting}"):
            found.append(work_undone(db, query))
    return min(found)


@pytest.mark.parametrize("name", SHAPES)
def test_either_author_gets_near_the_best_plan(db, name):
    db.run(f"SET {STEADY}")
    for author in [BUSY, DORMANT]:
        query = SHAPES[name].format(by(author))
        assert hedges(db.plan(query))
        assert not is_worse(work_undone(db, query), least_work(db, query)), db.plan(query)


@pytest.mark.parametrize(
    "query",
    [
        "SELECT * FROM unnest('{}'::int[]) AS a, LATERAL ({}) l",
        "SELECT ARRAY({1}) FROM unnest('{0}'::int[]) AS a",
    ],
    ids=["lateral", "correlated"],
)
def test_each_outer_row_has_its_own_race(db, query):
    query = query.format("{1, 2, 1, 2, 2, 1}", IDS.format("author = a"))
    (hedge,) = run_hedges(db, query)
    assert hedge["First Plan Wins"] == hedge["Second Plan Wins"] == 3
    assert work(db, query)[0] < ROWS / 10


def test_a_walk_that_looks_long_does_not_cost_max_its_hedge(db):
    """Core would then take a plain aggregate, which is the rival alone."""
    query = "SELECT max(id) FROM posts WHERE author = 1 AND day < 301"
    with db.stock():
        assert db.plan(query)["Node Type"] == "Result"
    assert hedges(db.plan(query))


def test_a_generic_plan_serves_both_authors(db):
    db.run("SET plan_cache_mode = force_generic_plan")
    db.run(f"PREPARE page AS {NEWEST.format('author = $1')} LIMIT $2")
    for author in [BUSY, DORMANT]:
        assert work(db, f"EXECUTE page({author}, 10)")[0] < 2000


def test_a_parallel_rival_runs_to_its_end_once_the_budget_is_spent(db):
    db.run("SET min_parallel_table_scan_size = 0; SET parallel_setup_cost = 0")
    db.run("SET min_parallel_index_scan_size = '1GB'")
    db.run("SET parallel_tuple_cost = 0; SET code.debug_hedge_budget = 50000")
    query = "SELECT id FROM posts WHERE md5(body) < '{}' ORDER BY day, id LIMIT 10"
    for bound, winner in [("8", "First"), ("0001", "Second")]:
        (hedge,) = run_hedges(db, query.format(bound))
        assert any("Gather" in node["Node Type"] for node in nodes(hedge["Plans"][1]))
        assert hedge[f"{winner} Plan Wins"] == 1
        with db.stock():
            expected = db.rows(query.format(bound))
        assert db.rows(query.format(bound)) == expected


@pytest.mark.parametrize(
    "query",
    [
        "SELECT * FROM posts ORDER BY id DESC LIMIT 10",
        "SELECT * FROM posts WHERE id < (SELECT 7000) ORDER BY id DESC LIMIT 10",
        "SELECT max(id) FROM posts",
        PAGE.format("author = 11"),
        PAGE.format(f"author = {DORMANT}"),
        NEWEST.format(by(BUSY)),
    ],
    ids=["no filter", "keyset", "max", "few rows", "counted", "no limit"],
)
def test_there_is_no_hedge_where_one_plan_is_certain(db, query):
    assert not hedges(db.plan(query))


@pytest.mark.parametrize("setting", ["code.enable_hedging", "code.enable_limits", "code.enable"])
def test_it_can_be_switched_off_in_cached_plans_too(db, setting):
    db.run(f"PREPARE page AS {PAGE.format(by(BUSY))}")
    assert hedges(db.plan("EXECUTE page"))
    db.run(f"SET {setting} = off")
    assert not hedges(db.plan("EXECUTE page"))


def test_without_it_a_guess_is_left_to_postgresql(db):
    query = PAGE.format(f"author >= (SELECT {BUSY}) AND md5(body) < '1'")
    with db.stock():
        expected = db.explain(query, "COSTS off")
    db.run("SET code.enable_hedging = off")
    assert db.explain(query, "COSTS off") == expected


@pytest.mark.parametrize(("method", "node"), [("sort", "Sort"), ("indexscan", "Index Scan")])
def test_it_brings_back_no_method_that_is_switched_off(db, method, node):
    db.run(f"SET enable_{method} = off")
    assert not find(db.plan(PAGE.format(by(BUSY))), Node_Type=node)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ("UPDATE posts SET author = -author, day = -day, id = -id; ANALYZE posts", "stale"),
        (
            """ALTER TABLE posts ENABLE ROW LEVEL SECURITY;
               CREATE POLICY shown ON posts USING (day <> 7); SET ROLE reader""",
            "row security",
        ),
    ],
    ids=["stale", "closed"],
)
def test_a_model_that_gives_no_estimate_still_gets_its_table_hedged(db, change, reason):
    db.run("BEGIN", change)
    query = PAGE.format("author = 2")
    assert reason in db.value("SELECT note FROM code_explain(%s) WHERE kind = 'scan'", query)
    assert hedges(db.plan(query))


def test_a_table_with_no_model_is_left_alone(db):
    db.run("BEGIN", "SELECT code_drop('posts')")
    assert not hedges(db.plan(PAGE.format(by(BUSY))))


def test_explain_shows_both_plans_and_the_budget(db):
    query = PAGE.format("author > 200")
    (hedge,) = hedges(db.plan(query))
    walk, rival = hedge["Plans"]
    assert find(walk, Index_Name="posts_pkey") and find(rival, Node_Type="Sort")
    assert ROWS / 2 < hedge["Budget"] < 2 * ROWS
    explained = "SELECT rows FROM code_explain(%s) WHERE kind = 'hedge'"
    assert db.value(explained, query) == hedge["Budget"]


def test_explain_analyze_shows_the_winner_and_the_abandoned_work(db):
    query = PAGE.format("author < (SELECT 3) AND author > 1")
    db.run(query, "SET code.debug_hedge_budget = 2000")
    (hedge,) = hedges(db.explain(query, "ANALYZE, BUFFERS")["Plan"])
    walk, rival = (plan for plan in hedge["Plans"] if "Subplan Name" not in plan)
    (scan,) = find(walk, Index_Name="posts_pkey")
    assert (hedge["First Plan Wins"], hedge["Second Plan Wins"]) == (0, 1)
    assert (walk["Actual Rows"], rival["Actual Rows"]) == (0, 10)
    assert 2000 <= hedge["First Plan Work"] < 2005
    assert scan["Rows Removed by Filter"] + scan["Shared Hit Blocks"] == pytest.approx(
        2000, rel=0.01
    )
    assert hedge["Shared Hit Blocks"] == walk["Shared Hit Blocks"] + rival["Shared Hit Blocks"]


def test_a_bitmaps_entries_count_as_work(db):
    db.run(f"SET {STEADY}", "SET code.debug_hedge_budget = 100")
    (hedge,) = hedges(db.explain(PAGE.format("author IN (11, 13)"), "ANALYZE, BUFFERS")["Plan"])
    _, rival = hedge["Plans"]
    assert find(rival, Node_Type="Bitmap Heap Scan")
    done = rows_handled(rival) + rival["Shared Hit Blocks"] + rival["Shared Read Blocks"]
    assert hedge["Second Plan Work"] == pytest.approx(done, rel=0.05)


def test_a_long_walk_in_the_order_of_the_pages_is_expected_to_touch_each_once(db):
    query = PAGE.format("author = 1 AND day < 2000")
    note = db.value("SELECT note FROM code_explain(%s) WHERE kind = 'hedge'", query)
    expected = int(re.search(r"first plan is expected to do (\d+)", note)[1])
    assert expected == pytest.approx(ROWS / 3, rel=0.1)


def test_a_short_plan_is_not_lost_to_a_long_one_of_nearly_its_cost(db):
    """Core then takes the one that starts sooner, which is the sequential scan."""
    db.run(f"SET {STEADY}", "SET enable_bitmapscan = off")
    query = "SELECT * FROM posts WHERE day >= (SELECT 2000) AND day < (SELECT 3000) LIMIT 200"

    def cost_without(method):
        with settings(db, f"code.enable = off; SET enable_{method} = off"):
            return db.plan(query)["Total Cost"]

    low, high = 1, 10000
    while not 0.992 < (ratio := cost_without("seqscan") / cost_without("indexscan")) < 0.999:
        middle = (low + high) / 2
        db.run(f"SET random_page_cost = {middle}")
        is_cheaper = cost_without("seqscan") < 0.995 * cost_without("indexscan")
        low, high = (middle, high) if is_cheaper else (low, middle)
    with db.stock():
        assert work(db, query)[0] > ROWS / 2, ratio
    assert work(db, query)[0] < 1000


def test_a_rival_builds_no_bitmap_for_one_key(db):
    db.run(f"SET {STEADY}", "SET code.debug_hedge_budget = 100")
    with settings(db, "code.enable = off; SET enable_indexscan = off"):
        assert find(db.plan(PAGE.format("author = 11")), Node_Type="Bitmap Heap Scan")
    (hedge,) = hedges(db.plan(PAGE.format("author = 11")))
    assert find(hedge["Plans"][1], Node_Type="Index Scan", Index_Name="posts_author_idx")


def test_a_walk_that_runs_alone_builds_no_bitmap_for_one_key(empty_database):
    db = empty_database
    db.run(
        f"SET {STEADY}",
        """CREATE TABLE jobs AS
           SELECT i AS id, hashint4(i) & 31 AS queue, i / 10000 AS week, i % 3 AS state
           FROM generate_series(1, 200000) AS i""",
        "CREATE INDEX ON jobs (queue); CREATE INDEX ON jobs (id)",
        "VACUUM ANALYZE jobs",
        "SELECT code_train('jobs')",
    )
    query = "SELECT EXISTS (SELECT FROM jobs WHERE queue = 5 AND week = 4 AND state = 0)"
    plan = db.plan(query)
    assert not hedges(plan) and find(plan, Node_Type="Index Scan", Index_Name="jobs_queue_idx")
