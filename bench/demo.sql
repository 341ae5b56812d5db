\set QUIET on
\pset footer off
\pset pager off
CREATE EXTENSION code;

\echo 'Generating dmv: a million made-up vehicle registrations with correlated columns.'
\set rows 1000000
\ir tables/dmv.sql
VACUUM ANALYZE dmv;

\echo '\nSELECT code_train(''dmv'');'
SET client_min_messages = warning;
SELECT relation, columns, blocks, pg_size_pretty(size_bytes) AS size, train_seconds FROM code_train('dmv');

CREATE FUNCTION pg_temp.counts(predicate text, OUT "true" bigint, OUT postgres bigint, OUT code bigint)
LANGUAGE plpgsql AS $$
DECLARE
    plan json;
BEGIN
    EXECUTE 'SELECT count(*) FROM dmv WHERE ' || predicate INTO "true";
    SET LOCAL code.enable = off;
    EXECUTE 'EXPLAIN (FORMAT JSON) SELECT * FROM dmv WHERE ' || predicate INTO plan;
    postgres := plan -> 0 -> 'Plan' ->> 'Plan Rows';
    code := code_estimate('dmv', predicate);
END $$;

\echo 'Rows: the truth, and the two estimates.'
SELECT predicate, counts.* FROM unnest(ARRAY[
    $$record_type = 'TRL' AND fuel_type = 'fuel1'$$,
    $$record_type = 'BOAT' AND color <> 'color0'$$,
    $$state = 'state3' AND county = 'county62'$$,
    $$registration_class = 'class67' AND body_type = 'body29'$$,
    $$reg_valid_date < '2017-01-01' AND suspension_indicator$$,
    $$county LIKE 'county6%' AND state IN ('state1', 'state2')$$
]) AS predicate, pg_temp.counts(predicate) AS counts;

\echo 'Generating shops and their sales: ten flagships make half of all sales.'
CREATE TABLE shops AS
SELECT i AS id, CASE WHEN i <= 10 THEN 'flagship' ELSE 'branch' END AS kind FROM generate_series(1, 5000) AS i;
CREATE TABLE sales AS
SELECT i AS id, 1 + i / 2 % CASE i % 2 WHEN 0 THEN 10 ELSE 5000 END AS shop,
       CASE WHEN i % 2 = 0 AND i % 7 < 3 OR i % 101 = 0 THEN 'luxury' ELSE 'basic' END AS line
FROM generate_series(1, 200000) AS i;
ALTER TABLE shops ADD PRIMARY KEY (id);
ALTER TABLE sales ADD FOREIGN KEY (shop) REFERENCES shops;
VACUUM ANALYZE shops, sales;
SELECT FROM code_train('shops'), code_train('sales') AS sales \g /dev/null

CREATE FUNCTION pg_temp.join_counts(predicate text, OUT "true" bigint, OUT postgres bigint, OUT code bigint)
LANGUAGE plpgsql AS $$
DECLARE
    source text := 'FROM sales JOIN shops ON shops.id = sales.shop WHERE ' || predicate;
    plan json;
BEGIN
    EXECUTE 'SELECT count(*) ' || source INTO "true";
    SET LOCAL code.enable = off;
    EXECUTE 'EXPLAIN (FORMAT JSON) SELECT * ' || source INTO plan;
    postgres := plan -> 0 -> 'Plan' ->> 'Plan Rows';
    code := code_estimate('SELECT * ' || source);
END $$;

\echo '\nRows of sales JOIN shops, after code_train of each:'
SELECT predicate, counts.* FROM unnest(ARRAY[
    $$kind = 'flagship'$$,
    $$kind = 'flagship' AND line = 'luxury'$$,
    $$kind = 'branch' AND line = 'luxury'$$
]) AS predicate, pg_temp.join_counts(predicate) AS counts;

\echo 'Generating flights and their planes. The retired planes flew only the first flights.'
\set rows 200000
\ir ../tests/flights.sql
SET max_parallel_workers_per_gather = 0;
\set query 'SELECT f.* FROM flights f JOIN planes p ON p.id = f.plane WHERE p.retired ORDER BY f.time_hour DESC LIMIT 10'

\echo '\n':query
\echo '\nBefore:'
EXPLAIN (ANALYZE, TIMING OFF) :query;
\echo 'After code_train of both tables:'
SELECT FROM code_train('planes'), code_train('flights') AS flights \g /dev/null
EXPLAIN (ANALYZE, TIMING OFF) :query;

\echo 'Generating events and alerts, with one query that the models help and one that they harm.'
\ir ../tests/guarded.sql
SELECT FROM code_train('events'), code_train('alerts') AS alerts \g /dev/null
SELECT code_statements_reset() \g /dev/null
CREATE TEMPORARY VIEW traffic AS SELECT query FROM generate_series(1, 5), unnest(ARRAY[
    'SELECT id FROM events WHERE batch = 99 ORDER BY id LIMIT 1',
    'SELECT count(batch) FROM alerts JOIN events ON id = event WHERE a = 1 AND b = 1 AND c = 1 AND (event + a) / 199000 <> 0'
]) AS query;
CREATE TEMPORARY VIEW report AS
SELECT left(query, 40) AS query, calls, wins, losses, postgres_work, code_work, plan, chosen_by
FROM code_statements WHERE plan_differs ORDER BY losses;

\echo '\nFive runs of each under code.guard = observe change no plan, and find the gain:'
SET code.guard = observe;
\o /dev/null
TABLE traffic \gexec
\o
TABLE report;

\echo 'Under code.guard = revert, the loss is undone:'
SET code.guard = revert;
\o /dev/null
TABLE traffic \gexec
\o
TABLE report;
