"""Which plan runs under each code.guard, and how a verdict or a choice reaches it."""

import pytest
from psycopg import errors

from support import standby_of
from support.guard import (
    GAIN,
    GUARDED,
    LOSS,
    PATIENCE,
    create_tables,
    is_decided,
    is_tried,
    query_id,
    run_until,
    side,
    statement,
    statements,
)
from work import is_worse, work


def test_observe_reports_a_gain_and_a_loss_and_changes_no_plan(db):
    # On a busy machine some trials show nothing, and the next ones must be paid for.
    db.run("SET code.guard = observe; SET code.trial_share = 1")
    gain = run_until(db, GAIN, lambda row: row.wins > 1)
    loss = run_until(db, LOSS, lambda row: row.losses > 1)
    assert gain.postgres_work > 10 * gain.code_work and gain.postgres_ms > 0
    assert gain.total_ms > gain.postgres_ms and gain.added_ms > gain.code_ms
    assert loss.wins == 0 and "Hash Join" in loss.code_plan and "Nested Loop" in loss.postgres_plan
    for row, query in [(gain, GAIN), (loss, LOSS)]:
        assert (row.plan, row.chosen_by, side(db, query)) == ("postgres", "default", "postgres")
    # What it has learned serves at once.
    db.run("SET code.guard = prove")
    assert (side(db, GAIN), side(db, LOSS)) == ("code", "postgres")


def test_a_trials_work_is_what_explain_shows(db):
    db.run("SET code.guard = revert", LOSS)
    with db.stock():
        expected = {"postgres": work(db, LOSS)[0]}
    expected["code"] = work(db, LOSS)[0]
    row = run_until(db, LOSS, is_tried)
    measured = {"postgres": row.postgres_work, "code": row.code_work}
    assert measured == pytest.approx(expected, rel=0.01)


def test_sending_toasted_values_is_not_held_against_the_plan_in_use(db):
    db.run(
        "CREATE TABLE bodies (body text); ALTER TABLE bodies ALTER body SET STORAGE external",
        "INSERT INTO bodies SELECT repeat('x', 3000) FROM generate_series(1, 2000)",
        "SET code.guard = revert",
    )
    query = f"SELECT body, ({GAIN}) FROM bodies"
    db.run(query)
    assert run_until(db, query, is_tried).code_work == pytest.approx(work(db, query)[0], rel=0.05)


@pytest.mark.parametrize(
    ("mode", "changed", "kept"),
    [("prove", GAIN, LOSS), ("revert", LOSS, GAIN)],
    ids=["prove", "revert"],
)
def test_the_better_plan_runs_in_the_end(db, mode, changed, kept):
    db.run(f"SET code.guard = {mode}")
    run_until(db, changed, is_decided)
    db.run(*[changed, kept] * PATIENCE)
    assert (side(db, GAIN), side(db, LOSS)) == ("code", "postgres")
    assert (statement(db, GAIN).plan, statement(db, LOSS).plan) == ("code", "postgres")
    assert statement(db, kept).chosen_by == "default"
    db.run("SET code.guard = off")
    assert side(db, LOSS) == "code"


def test_a_statement_is_guarded_if_only_its_tables_partitions_have_models(db):
    db.run(
        "CREATE TABLE all_events (LIKE events) PARTITION BY RANGE (id)",
        "ALTER TABLE all_events ATTACH PARTITION events DEFAULT; SET code.guard = prove",
    )
    query = GAIN.replace("events", "all_events")
    row = run_until(db, query, is_decided)
    assert side(db, query) == "code"
    db.rows("SELECT code_choose(%s, 'postgres')", row.queryid)
    assert side(db, query) == "postgres"


def test_trials_end_after_the_first_few_and_none_runs_without_a_share(db):
    db.run("SET code.guard = observe; SET code.trial_share = 0", *[GAIN] * 5)
    assert statement(db, GAIN).note == "not tried: code.trial_share is 0"
    db.run("SET code.trial_share = 1e-9", *[GAIN] * 100)
    # A busy machine spreads the runs over several bands of time.
    assert 0 < statement(db, GAIN).trials <= 15


@pytest.mark.parametrize(("gains", "better"), [(1, "postgres"), (12, "code")])
def test_a_statement_that_wins_and_loses_gets_the_better_plan_and_keeps_it(db, gains, better):
    """The gain is a little more than the loss, so how often each occurs decides."""
    db.run("SET code.guard = revert; SET code.trial_share = 1")
    either = f"SELECT CASE WHEN one() > {{}} THEN ({GAIN}) ELSE ({LOSS}) END"
    db.run("CREATE FUNCTION one() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN 1; END'")
    calls = [either.format(2)] * (13 - gains) + [either.format(0)] * gains
    sides = []
    for call in calls * 6:
        db.run(call)
        sides.append(side(db, call))
    changes = sum(before != after for before, after in zip(["code", *sides], sides, strict=False))
    assert sides[-1] == better and changes <= 2, sides


def prepare_elsewhere(db, query):
    """Another connection that has a cached plan, and a function that says whose that is now."""
    other = db.connect()
    other.run("SET plan_cache_mode = force_generic_plan", f"PREPARE cached AS {query}")
    return other, lambda: side(other, "EXECUTE cached")


def test_a_verdict_and_a_reset_reach_other_connections_cached_plans(db):
    db.run("ALTER DATABASE guarded SET code.guard = revert; SET code.guard = revert")
    _, cached_side = prepare_elsewhere(db, LOSS)
    assert cached_side() == "code"
    run_until(db, LOSS, is_decided)
    assert cached_side() == "postgres"
    db.run("SELECT code_statements_reset()")
    assert cached_side() == "code" and statements(db) == []


def test_a_plan_that_was_cached_while_it_was_cheap_gets_its_trials(db):
    db.run("SET code.guard = revert; SET code.costly_time = '1h'", LOSS)
    db.run(f"PREPARE cached AS {LOSS}", "EXECUTE cached", "RESET code.costly_time")
    run_until(db, LOSS, is_decided, run="EXECUTE cached")
    assert side(db, "EXECUTE cached") == "postgres"


def test_a_change_of_the_guard_reaches_cached_plans(db):
    other, cached_side = prepare_elsewhere(db, GAIN)
    assert cached_side() == "code"
    other.run("SET code.guard = observe")
    assert cached_side() == "postgres"


def test_prove_finds_the_gain_of_not_going_generic(db):
    db.run("SET code.guard = prove; SET code.enable_hedging = off")
    db.run(f"PREPARE page AS {GAIN.replace('99', '$1')}", *["EXECUTE page(0)"] * 8)
    db.run("SELECT code_statements_reset()", "EXECUTE page(99)")
    assert "$1" in str(db.plan("EXECUTE page(99)"))
    before = work(db, "EXECUTE page(99)")[0]
    run_until(db, "EXECUTE page(99)", is_decided)
    assert is_worse(before, work(db, "EXECUTE page(99)")[0])


def test_a_verdict_is_tried_again_after_a_retraining(db):
    db.run("SET code.guard = revert")
    before = run_until(db, LOSS, is_decided)
    db.run("SET code.costly_time = '1h'", "SELECT code_train('alerts')")
    assert run_until(db, LOSS, lambda row: row.trials > before.trials).plan == "postgres"

    # This model cannot see the correlation, so its plan is PostgreSQL's.
    db.run("SELECT code_train('alerts', '{event}')")
    assert run_until(db, LOSS, lambda row: row.plan == "code").chosen_by == "default"


def test_timeouts_count_against_the_models_plan(db):
    db.run("""CREATE FUNCTION slow(id int) RETURNS int STABLE COST 1e-6 LANGUAGE plpgsql
              AS 'BEGIN PERFORM pg_sleep(600) WHERE id = 5; RETURN id; END' SECURITY DEFINER;
              CREATE ROLE definer; ALTER FUNCTION slow OWNER TO definer""")
    query = f"{LOSS} AND (slow(id) IS NOT NULL OR batch >= 0)"
    assert db.value(f"SELECT code_estimate($${query}$$)") == 1
    db.run("SET code.guard = revert")
    for _ in range(2):
        with pytest.raises(errors.QueryCanceled):
            db.run("SET statement_timeout = '1s'", query)
        db.run("RESET statement_timeout")
    row = statement(db, query)
    assert (row.calls, row.losses, row.plan, row.chosen_by) == (2, 2, "postgres", "trial")
    assert side(db, query) == "postgres" and db.value(query) == db.value(LOSS)


def test_a_standby_has_trials_of_its_own_and_the_primarys_choices(start):
    primary = start(GUARDED | {"code.guard": "revert"})
    create_tables(primary)
    with standby_of(primary) as (standby, catch_up):
        _, cached_side = prepare_elsewhere(standby, LOSS)
        assert cached_side() == "code"
        run_until(standby, LOSS, is_decided)
        assert (cached_side(), side(primary, LOSS)) == ("postgres", "code")

        choose = f"SELECT code_choose({query_id(primary, LOSS)}, 'code')"
        with pytest.raises(errors.ReadOnlySqlTransaction):
            standby.run(choose)
        primary.run(choose)
        catch_up()
        assert cached_side() == "code" and statement(standby, LOSS).chosen_by == "user"


@pytest.mark.parametrize("chosen", ["code", "postgres"])
def test_a_choice_overrules_all_but_observe_and_the_main_switch(db, chosen):
    db.run("SET code.guard = revert")
    verdict = run_until(db, LOSS, is_decided)
    db.rows("SELECT code_choose(%s, %s)", verdict.queryid, chosen)
    for mode in ["off", "prove", "revert"]:
        db.run(f"SET code.guard = {mode}", LOSS, LOSS)
        row = statement(db, LOSS)
        assert (side(db, LOSS), row.plan, row.chosen_by) == (chosen, chosen, "user")
        assert row.trials == verdict.trials and "code_choose" in row.note
    with db.stock():
        assert side(db, LOSS) == "postgres"
    db.run("SELECT code_statements_reset()")
    assert side(db, LOSS) == chosen
    db.run("SET code.guard = observe")
    assert side(db, LOSS) == "postgres"


def test_a_choice_follows_its_transaction_and_holds_for_a_write(db):
    write = f"UPDATE events SET batch = 0 WHERE id = ({GAIN})"
    _, cached_side = prepare_elsewhere(db, write)
    choose = f"SELECT code_choose({query_id(db, write)}, {{}})"
    assert cached_side() == "code"
    with db.connection.transaction(force_rollback=True):
        db.run(choose.format("'postgres'"))
        assert (side(db, write), cached_side()) == ("postgres", "code")
    assert side(db, write) == "code"

    db.run(choose.format("'code'"), choose.format("'postgres'"))
    assert cached_side() == "postgres" and db.rows("SELECT plan FROM code_choices") == [
        ("postgres",)
    ]
    note = db.value("SELECT note FROM code_explain(%s) WHERE kind = 'result'", write)
    assert "code_choose" in note
    db.run(choose.format("NULL"))
    assert cached_side() == "code" and db.rows("TABLE code_choices") == []
    db.run(choose.format("'postgres'"))
    assert cached_side() == "postgres"
    db.run("TRUNCATE code_catalog.choices")
    assert cached_side() == "code"


def test_planning_does_not_wait_for_the_choices(db):
    db.run(f"SELECT code_choose({query_id(db, GAIN)}, 'postgres')")
    other = db.connect()
    assert side(other, GAIN) == "postgres"
    with db.connection.transaction():
        db.run("LOCK code_catalog.choices")
        other.run("SET lock_timeout = '1ms'", "CREATE TABLE new (); DROP TABLE new")
        assert side(other, GAIN) == "postgres" and db.connect().value(GAIN) == 198000


@pytest.mark.parametrize("arguments", ["NULL, 'code'", "0, 'code'", "1, 'Code'", "1, ''"])
def test_a_bad_choice_is_refused(db, arguments):
    error = db.error(f"SELECT code_choose({arguments})")
    assert error["SQLSTATE"].startswith(b"22") and error["MESSAGE_HINT"]
