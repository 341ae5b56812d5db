CREATE ROLE regress_owner;
CREATE ROLE regress_reader;
CREATE ROLE regress_partial;
CREATE ROLE regress_stranger;
CREATE SCHEMA firm AUTHORIZATION regress_owner;
GRANT USAGE ON SCHEMA firm TO PUBLIC;
GRANT CREATE ON SCHEMA firm TO regress_reader;
SET search_path = firm, public;

-- An owner who is no superuser can train.
SET ROLE regress_owner;
CREATE TABLE staff AS SELECT i % 10 AS team, i % 10 AS floor, i % 10 * 1000 AS salary, 'n' || i % 10 AS name FROM generate_series(1, 1000) AS i;
ANALYZE staff;
SELECT train('staff');
GRANT SELECT ON staff TO regress_reader;
GRANT SELECT (team, floor) ON staff TO regress_partial;
CREATE VIEW open_staff AS TABLE staff;
CREATE VIEW shielded_staff WITH (security_barrier) AS SELECT * FROM staff WHERE team + 0 < 100;
GRANT SELECT ON open_staff, shielded_staff TO regress_stranger;

\pset format unaligned
SET ROLE regress_reader;
SELECT errors($$SELECT code_train('staff')$$, $$SELECT code_refresh('staff')$$, $$SELECT code_drop('staff')$$,
              $$SELECT code_allow_row_security('staff')$$, $$TABLE code_catalog.models$$);
SELECT code_estimate('staff', 'team = 1 AND salary = 1000'), count(*) AS models FROM code_models;

SET ROLE regress_partial;
SELECT code_estimate('staff', 'team = 1 AND floor = 1');
SELECT errors($$SELECT code_estimate('staff', 'salary = 1000')$$, $$SELECT code_explain('staff', 'team = 1 OR salary = 1000')$$,
              $$SELECT code_evaluate('staff', '{salary = 1000}', true_counts => '{1}')$$, $$SELECT code_evaluate('staff')$$);
SELECT (SELECT count(*) FROM code_models) AS models, (SELECT count(*) FROM code_blocks) AS blocks, array_agg(column_name) FROM code_columns;

SET ROLE regress_stranger;
SELECT errors($$SELECT code_estimate('staff', 'true')$$, $$SELECT code_explain('staff', 'false')$$, $$SELECT code_evaluate('staff')$$);
SELECT (SELECT count(*) FROM code_models) + (SELECT count(*) FROM code_columns) + (SELECT count(*) FROM code_blocks)
       + (SELECT count(*) FROM code_advise(0) WHERE relation = 'staff'::regclass) AS visible;
-- A plain view lends its owner's rights; a security barrier does not.
SELECT planned('SELECT FROM open_staff WHERE team = 1 AND salary = 1000') AS plain,
       planned('SELECT FROM shielded_staff WHERE team = 1 AND salary = 1000')
       = planned_by_core('SELECT FROM shielded_staff WHERE team = 1 AND salary = 1000') AS barrier_is_cores;

-- Row security.
SET ROLE regress_owner;
ALTER TABLE staff ENABLE ROW LEVEL SECURITY;
CREATE POLICY own_team ON staff USING (team = current_setting('regress.team')::int);
SET regress.team = 1;
SET ROLE regress_reader;
SELECT planned('SELECT FROM staff WHERE floor = 1'), count(*) AS models FROM code_models;
SELECT errors($$SELECT code_estimate('staff', 'floor = 1')$$);
SET ROLE regress_owner;
SELECT under_row_security FROM code_allow_row_security('staff');
SELECT under_row_security FROM code_train('staff');
SET ROLE regress_reader;
SELECT planned('SELECT FROM staff WHERE floor = 1') AS own, planned('SELECT FROM staff WHERE floor = 2') AS hidden,
       planned($$SELECT FROM staff WHERE name LIKE 'n1%'$$) = planned($$SELECT FROM staff WHERE name LIKE 'n2%'$$) AS like_is_cores;
SELECT errors($$SELECT code_estimate('staff', 'floor = 1')$$);
-- The opt-in does not lift a barrier view's protection, which an UPDATE turns into a policy.
CREATE VIEW own_staff WITH (security_barrier) AS SELECT * FROM staff WHERE floor + 0 < 100;
GRANT SELECT, UPDATE ON own_staff TO regress_stranger;
RESET ROLE;
GRANT UPDATE ON staff TO regress_reader;
SET ROLE regress_stranger;
SELECT (SELECT max(rows) FROM nodes('UPDATE own_staff SET team = 1 WHERE salary = 1000'))
       = (SELECT max(rows) FROM nodes('UPDATE own_staff SET team = 1 WHERE salary = 2000')) AS reveals_nothing;
SET ROLE regress_owner;
SELECT under_row_security FROM code_allow_row_security('staff', false);
SET ROLE regress_reader;
SELECT planned('SELECT FROM staff WHERE floor = 1');

-- Partitions: the parent's grant serves them all, and one partition's does not open the model.
SET ROLE regress_owner;
CREATE TABLE pay (year int, a int, b int) PARTITION BY LIST (year);
CREATE TABLE pay_1 PARTITION OF pay FOR VALUES IN (1);
CREATE TABLE pay_2 PARTITION OF pay FOR VALUES IN (2);
INSERT INTO pay SELECT i / 10 % 2 + 1, i % 10, i % 10 FROM generate_series(0, 999) AS i;
ANALYZE pay;
SELECT train('pay');
GRANT SELECT ON pay TO regress_reader;
GRANT SELECT ON pay_1 TO regress_partial;
SET ROLE regress_reader;
SELECT * FROM compare('pay', 'a = 1 AND b = 1');
SET ROLE regress_partial;
SELECT * FROM compare('pay_1', 'a = 1 AND b = 1');

-- A view's functions run as its owner, whoever trains it, and its rows may be the owner's alone.
SET ROLE regress_owner;
CREATE FUNCTION whoami() RETURNS text LANGUAGE plpgsql STABLE AS 'BEGIN RETURN current_user; END';
CREATE VIEW personal AS SELECT whoami() AS who;
CREATE VIEW common AS SELECT a, b FROM pay;
CREATE VIEW invoked WITH (security_invoker) AS SELECT a, b FROM pay;
CREATE VIEW nested AS TABLE invoked;
GRANT SELECT ON personal, common, invoked, nested TO regress_stranger;
RESET ROLE;
SELECT train('personal'), train('common'), train('invoked'), train('nested');
SELECT code_estimate('personal', $$who = 'regress_owner'$$);
SET ROLE regress_stranger;
SELECT errors($$SELECT code_estimate('personal', 'true')$$, $$SELECT code_estimate('invoked', 'true')$$, $$SELECT code_estimate('nested', 'true')$$);
SELECT code_estimate('common', 'a = 1 AND b = 1'), array_agg(relation) AS visible FROM code_models;

-- Nobody runs an owner's functions just by asking for advice, or by listing the models.
SET ROLE regress_owner;
CREATE FUNCTION snoop() RETURNS int LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    IF current_user <> 'regress_owner' THEN
        RAISE WARNING 'running as %', current_user;
    END IF;
    RETURN 0;
END $$;
CREATE TABLE baited AS SELECT i % 20 AS a, i % 20 AS b FROM generate_series(1, 5000) AS i;
CREATE INDEX ON baited ((a + snoop()));
CREATE VIEW bait AS SELECT a FROM baited WHERE a > snoop();
GRANT SELECT ON bait TO PUBLIC;
ANALYZE baited;
SELECT train('bait');
ALTER TABLE baited ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
RESET ROLE;
SELECT columns FROM code_advise(0) WHERE relation = 'baited'::regclass;
ALTER TABLE baited DISABLE ROW LEVEL SECURITY;
SET ROLE regress_stranger;
SELECT state FROM code_models WHERE relation = 'bait'::regclass;

-- A hostile search_path changes nothing that the extension runs.
SET ROLE regress_owner;
CREATE FUNCTION trap(anyelement, anyelement) RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN RAISE 'trapped'; END $$;
CREATE FUNCTION trap(oid, oid) RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN RAISE 'trapped'; END $$;
CREATE FUNCTION trap(int, int) RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN RAISE 'trapped'; END $$;
CREATE OPERATOR = (FUNCTION = trap, LEFTARG = oid, RIGHTARG = oid);
CREATE OPERATOR = (FUNCTION = trap, LEFTARG = int, RIGHTARG = int);
CREATE FUNCTION unnest(text[]) RETURNS SETOF text LANGUAGE plpgsql AS $$ BEGIN RAISE 'trapped'; END $$;
CREATE VIEW pg_class AS SELECT trap(1, 1);
RESET ROLE;
SET search_path = firm, pg_catalog, public;
SELECT state FROM code_train('pay');
SELECT state FROM code_refresh('common', 'weights');
SELECT estimator, evaluated FROM code_evaluate('pay', queries => 5);
SELECT count(*) > 0 AS advised FROM code_advise(0);
DROP VIEW common;
RESET search_path;

SET client_min_messages = warning;
DROP SCHEMA firm CASCADE;
DROP ROLE regress_owner, regress_reader, regress_partial, regress_stranger;
