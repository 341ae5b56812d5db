CREATE TABLE cars AS
SELECT i AS id, 'make' || i % 10 AS make, 'model' || i % 30 AS model, i % 5 AS doors,
       i % 2 = 0 AS diesel, i % 300 * 100 AS price, i % 3 AS fuel, i % 4 AS gears, '{}'::json AS extras
FROM generate_series(1, 3000) AS i;
ANALYZE cars;

SELECT relation, columns, trained_rows, changed_fraction, state, sample_rows FROM code_train('cars');
SELECT column_name, encoding, bins, stored_values, left_out FROM code_columns WHERE relation = 'cars'::regclass;
SELECT * FROM compare('cars', $$make = 'make3' AND model = 'model13' AND doors = 3$$,
                              $$make = 'make3' AND model = 'model14'$$,
                              $$price BETWEEN 1000 AND 4950 AND diesel AND id > 1500$$);
SELECT planned_by_core($$SELECT FROM cars WHERE make = 'make3' AND model = 'model13' AND doors = 3$$);

-- The paper's arguments give the paper's design.
SET client_min_messages = warning;
SELECT blocks FROM code_train('cars', block_size => 4, cover => 3);
SELECT blocks FROM code_train('cars', '{make,model,doors,diesel,fuel,gears}', block_size => 3, cover => 2,
                              merged => '[["make","model"]]', pinned => '{diesel}');
SELECT columns, exact, kept_cells FROM code_blocks WHERE relation = 'cars'::regclass ORDER BY 1;
SELECT column_name, left_out FROM code_columns WHERE relation = 'cars'::regclass AND left_out IS NOT NULL;

SELECT blocks FROM code_train('cars', blocks => '[["make","model"],["model","price"]]', rank => 5, bins => 8, method => 'als');
SELECT columns, rank, exact, fit_error > 0 AS has_error FROM code_blocks WHERE relation = 'cars'::regclass ORDER BY 1;
SELECT encoding, bins FROM code_columns WHERE relation = 'cars'::regclass AND column_name = 'price';
SELECT trained_rows, sample_rows FROM code_train('cars', sample_rows => 500);
SELECT size_bytes <= 16384 AS fits FROM code_train('cars', max_size => '16kB');

-- Models follow transactions.
SELECT train('cars');
BEGIN;
SELECT code_drop('cars'), code_drop('cars');
SELECT planned($$SELECT FROM cars WHERE make = 'make3' AND doors = 3$$);
SAVEPOINT before;
SELECT columns FROM code_train('cars', '{make,doors}');
SELECT planned($$SELECT FROM cars WHERE make = 'make3' AND doors = 3$$);
ROLLBACK TO before;
SELECT planned($$SELECT FROM cars WHERE make = 'make3' AND doors = 3$$);
ROLLBACK;
SELECT columns, planned($$SELECT FROM cars WHERE make = 'make3' AND doors = 3$$) FROM code_models WHERE relation = 'cars'::regclass;

-- Odd tables.
CREATE TABLE nothing (a int, b text);
CREATE TABLE single AS SELECT i % 3 AS a FROM generate_series(1, 30) AS i;
CREATE TABLE nulls AS SELECT NULL::int AS a, NULL::text AS b FROM generate_series(1, 30);
CREATE TABLE "It's ""odd""; DROP" AS SELECT i % 3 AS "A b", i % 3 AS "select", i % 3 AS "é'" FROM generate_series(1, 30) AS i;
SELECT train('nothing'), train('single'), train('nulls'), train('"It''s ""odd""; DROP"');
SELECT * FROM compare('nothing', 'a = 1 AND b IS NULL', 'true')
UNION ALL SELECT * FROM compare('single', 'a = 1', 'a > 0', 'false', 'NULL')
UNION ALL SELECT * FROM compare('nulls', 'a IS NULL AND b IS NULL', 'a = 1 OR b <> ''x''')
UNION ALL SELECT * FROM compare('"It''s ""odd""; DROP"', '"A b" = 1 AND "select" = 1 AND "é''" = 1');
SELECT columns FROM code_train('"It''s ""odd""; DROP"', ARRAY['A b', 'é''']);

-- Bad input gets a clear error, and the model stays.
CREATE TABLE spots (spot point);
CREATE TABLE wide AS SELECT 1 AS c0;
DO $$ BEGIN FOR i IN 1..199 LOOP EXECUTE format('ALTER TABLE wide ADD c%s int', i); END LOOP; END $$;
CREATE SEQUENCE numbers;
CREATE MATERIALIZED VIEW unfilled AS TABLE single WITH NO DATA;
\pset format unaligned
\pset tuples_only on
SELECT errors(VARIADIC ARRAY(SELECT format('SELECT code_train(%s)', arguments) FROM unnest(ARRAY[
    $$NULL$$, $$'numbers'$$, $$'pg_class'$$, $$'unfilled'$$, $$'spots'$$, $$4000000000::oid$$,
    $$'cars', '{make,colour}'$$, $$'cars', '{make,make}'$$, $$'cars', '{make,NULL}'$$, $$'cars', '{}'$$, $$'cars', '{ctid}'$$,
    $$'cars', max_size => '1kB'$$, $$'cars', max_size => '1GB'$$, $$'wide', max_size => '8kB'$$,
    $$'cars', block_size => 2, cover => 3$$, $$'cars', block_size => 0$$, $$'wide', block_size => 4, cover => 3$$,
    $$'cars', rank => 70000$$, $$'cars', bins => -1$$, $$'cars', sample_rows => 0$$, $$'cars', method => 'svd'$$,
    $$'cars', blocks => '[["make"]]', cover => 1$$, $$'cars', blocks => '[]'$$, $$'cars', blocks => '["make"]'$$,
    $$'cars', merged => '[["make","model"]]', pinned => '{make}'$$, $$'cars', '{make}', pinned => '{doors}'$$,
    $$'cars', pinned => '{extras}'$$]) AS arguments));
SELECT errors(VARIADIC ARRAY(SELECT format('SELECT code_estimate(''cars'', %L)', predicate) FROM unnest(ARRAY[
    '', 'doors = ', 'doors', 'colour = 1', 'doors = 1; DROP TABLE cars', 'doors = 1 UNION SELECT true',
    'doors = 1) OR (true', 'doors = 1 FROM single', 'doors = 1 LIMIT 1', 'diesel, diesel', 'diesel AS x',
    'doors IN (SELECT 1)', 'count(*) > 1', 'doors = $1', '*', 'cars.*', '(cars).*', 'DEFAULT', 'generate_series(1, 2) = 1']) AS predicate));
SELECT errors($$SELECT code_estimate('spots', 'true')$$, $$SELECT code_estimate('numbers', 'true')$$,
              $$SELECT code_estimate('cars', repeat(' ', 2000000))$$,
              $$SELECT code_refresh('spots')$$, $$SELECT code_refresh('cars', 'cold')$$);
BEGIN READ ONLY;
SELECT errors($$SELECT code_train('cars')$$, $$SELECT code_drop('cars')$$);
ROLLBACK;
\pset format aligned
\pset tuples_only off
SELECT columns, state FROM code_models WHERE relation = 'cars'::regclass;

-- No volatile function in a predicate runs.
SELECT code_estimate('cars', $$doors = nextval('numbers')$$) > 0 AS estimated, nextval('numbers');
