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

\echo 'Generating addresses, whose city, district and postcode say the same thing.'
\ir plans/addresses.sql
VACUUM ANALYZE addresses, parcels;
SET max_parallel_workers_per_gather = 0;

\echo '\nBefore:'
EXPLAIN (ANALYZE, TIMING OFF) TABLE addresses_query;
\echo 'After SELECT code_train(''addresses''):'
SELECT FROM code_train('addresses') \g /dev/null
EXPLAIN (ANALYZE, TIMING OFF) TABLE addresses_query;
