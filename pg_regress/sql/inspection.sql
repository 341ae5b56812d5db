CREATE SCHEMA depot;
SET search_path = depot, public;
CREATE TABLE parcels AS
SELECT i % 20 AS city, i % 20 * 7 AS zip, i % 40 AS street, i / 40 % 5 AS weight, i % 2 = 0 AS fragile
FROM generate_series(1, 20000) AS i;
CREATE TABLE noise AS
SELECT i AS id, abs(hashint4(i)) % 20 AS a, abs(hashint4(-i)) % 300 AS b, hashint8(i * 1000003::int8) AS c, md5(i::text) AS d
FROM generate_series(1, 20000) AS i;
ANALYZE parcels, noise;

CREATE VIEW advice AS SELECT * FROM code_advise() WHERE relation IN ('parcels', 'noise');
SELECT relation, rows, misestimate, columns, command FROM advice;
SELECT unnest(dependencies) FROM advice ORDER BY 1;
SELECT count(*) FROM code_advise(min_rows => 50000);
SELECT clauses, note FROM code_explain('parcels', 'city = 1');

-- Fusion, step by step.
SELECT blocks FROM code_train('parcels', '{city,zip,street,weight}', blocks => '[["city","zip"],["city","street"]]');
SELECT step, clauses, block, given, factor::numeric(9, 3), rows::numeric(9, 1), note
FROM code_explain('parcels', 'city = 1 AND zip = 7 AND street = 21 AND weight < 2 AND NOT fragile');
SELECT clauses, factor::numeric(9, 3), rows::numeric(9, 1), note FROM code_explain('parcels', 'city = 1 OR zip < 15');
SET code.enable = off;
SELECT note FROM code_explain('parcels', 'true');
RESET code.enable;

SELECT train('parcels');
SELECT count(*) AS still_advised FROM advice;
SELECT estimator, p50, max, exact_pct, zero_pct, evaluated, planning_us > 0 AS timed
FROM code_evaluate('parcels', ARRAY['city = 1 AND zip = 7', 'city = 1 AND zip = 14', 'weight = 1']);
SELECT estimator, p95 = 1 AS is_exact, evaluated FROM code_evaluate('parcels');
SELECT estimator, max FROM code_evaluate('parcels', ARRAY['weight = 1'], true_counts => '{2000}');

-- The truth takes one pass over the table, however many predicates there are.
BEGIN;
SET LOCAL max_parallel_workers_per_gather = 0;
SELECT seq_scan AS before FROM pg_stat_xact_user_tables WHERE relid = 'parcels'::regclass \gset
SELECT count(*) FROM code_evaluate('parcels', ARRAY(SELECT 'street = ' || i FROM generate_series(1, 50) AS i));
SELECT seq_scan - :before AS scans FROM pg_stat_xact_user_tables WHERE relid = 'parcels'::regclass;
COMMIT;
BEGIN;
SET LOCAL parallel_setup_cost = 0;
SET LOCAL min_parallel_table_scan_size = 0;
SELECT DISTINCT evaluated FROM code_evaluate('parcels', ARRAY(SELECT 'street = ' || i FROM generate_series(1, 1700) AS i));
COMMIT;

\pset format unaligned
SELECT errors($$SELECT code_evaluate('noise')$$, $$SELECT code_evaluate('parcels', queries => 10001)$$,
              $$SELECT code_evaluate('parcels', '{}')$$, $$SELECT code_evaluate('parcels', '{NULL}')$$,
              $$SELECT code_evaluate('parcels', '{random() < 0.5}')$$, $$SELECT code_evaluate('parcels', '{true) FROM noise --}')$$,
              $$SELECT code_evaluate('parcels', '{true}', true_counts => '{1,2}')$$, $$SELECT code_advise(-1)$$);

-- Every function and view has a comment.
SELECT pg_describe_object(classid, objid, 0) AS uncommented FROM pg_depend
WHERE refobjid = (SELECT oid FROM pg_extension WHERE extname = 'code') AND deptype = 'e'
  AND classid IN ('pg_proc'::regclass, 'pg_class'::regclass) AND obj_description(objid, classid::regclass::name) IS NULL;
