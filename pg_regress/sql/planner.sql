-- a, b and c say the same thing.
CREATE TABLE facts AS SELECT i AS id, i % 20 AS a, i % 20 AS b, i % 20 AS c, i / 20 % 50 AS d FROM generate_series(1, 20000) AS i;
CREATE TABLE others AS SELECT i AS id FROM generate_series(1, 20000) AS i;
ALTER TABLE others ADD PRIMARY KEY (id);
VACUUM ANALYZE facts, others;
SELECT train('facts');

-- 1,000 rows, wherever the scan is.
SELECT query, (SELECT max(rows) FROM nodes(query) WHERE "on" = 'facts') AS scan FROM unnest(ARRAY[
    'SELECT FROM (SELECT * FROM facts WHERE a = 1 OFFSET 0) AS s WHERE true',
    'SELECT FROM (SELECT * FROM facts WHERE a = 1) AS s WHERE b = 1',
    'WITH w AS MATERIALIZED (SELECT FROM facts WHERE a = 1 AND b = 1) TABLE w',
    'SELECT (SELECT count(*) FROM facts WHERE a = 1 AND b = 1)',
    'SELECT FROM others WHERE id IN (SELECT id FROM facts WHERE a = 1 AND b = 1)',
    'SELECT FROM others LEFT JOIN facts f ON f.id = others.id AND a = 1 AND b = 1',
    'SELECT FROM facts WHERE a = b AND b = 1',
    'UPDATE facts SET d = 0 WHERE a = 1 AND b = 1',
    'DELETE FROM facts WHERE a = 1 AND b = 1',
    'MERGE INTO facts f USING others o ON f.id = o.id AND a = 1 AND b = 1 WHEN MATCHED THEN DELETE']) AS query;

-- Joins and unions above it.
SELECT planned('SELECT FROM others JOIN facts USING (id) WHERE a = 1 AND b = 1 AND c = 1') AS joined,
       planned('SELECT FROM facts x, facts y WHERE x.a = 1 AND x.b = 1 AND y.a = 2 AND y.c = 2') AS crossed,
       planned('SELECT FROM (TABLE facts UNION ALL TABLE facts) u JOIN others USING (id) WHERE a = 1 AND b = 1') AS appended;
-- A removed join, a sample and a contradiction.
SELECT train('others');
SELECT planned('SELECT f.id FROM facts f LEFT JOIN others USING (id) WHERE a = 1 AND b = 1') AS removed,
       planned('SELECT FROM facts TABLESAMPLE bernoulli (10) WHERE a = 1 AND b = 1') AS sampled,
       planned('SELECT FROM facts WHERE a = 1 AND a = 2') <= 1 AS impossible;

-- Parallel scans share the corrected rows.
SET parallel_setup_cost = 0;
SET parallel_tuple_cost = 0;
SET min_parallel_table_scan_size = 0;
SET max_parallel_workers_per_gather = 1;
SELECT *, planned('SELECT FROM facts WHERE a = 1 AND b = 1') AS gathered FROM nodes('SELECT FROM facts WHERE a = 1 AND b = 1');
CREATE FUNCTION planned_in_worker(int) RETURNS bigint LANGUAGE plpgsql STABLE PARALLEL SAFE
AS $$ BEGIN RETURN (SELECT count(*) FROM facts WHERE a = $1 AND b::text LIKE '%1'); END $$;
SELECT sum(planned_in_worker(id)) FROM others WHERE id % 10000 = 1 OR id + 0 = 11;
RESET ALL;

-- Extended statistics do not correct a second time, and still count groups.
CREATE STATISTICS facts_statistics ON a, b, c FROM facts;
ANALYZE facts;
CREATE INDEX facts_by_d ON facts (d, a, b);
SET enable_seqscan = off;
SET enable_indexscan = off;
SELECT * FROM nodes('SELECT id FROM facts WHERE a = 1 AND b = 1 AND c = 1 AND d < 10');
SELECT planned('SELECT FROM facts WHERE d < 60 GROUP BY a, b, c');
DROP STATISTICS facts_statistics;
DROP INDEX facts_by_d;

-- An index is costed for its own clauses.
CREATE INDEX facts_by_ab ON facts (a, b);
SELECT * FROM nodes('SELECT id FROM facts WHERE a = 1 AND b = 1 AND d = 7');
SELECT * FROM nodes('SELECT id FROM facts WHERE 1 = a AND b BETWEEN 0 AND 1 AND d = 7');
SELECT * FROM nodes('SELECT id FROM facts WHERE (a = 1 AND b = 1) OR (a = 2 AND b < 3)');
DROP INDEX facts_by_ab;
CREATE INDEX facts_partial ON facts (c) WHERE a = 1 AND b = 1;
SELECT * FROM nodes('SELECT id FROM facts WHERE a = 1 AND b = 1 AND c < 2');
SELECT * FROM nodes('SELECT id FROM facts WHERE a = 1 AND b = 1 AND d = 7');
DROP INDEX facts_partial;

-- Intersecting two indexes that say the same thing gains nothing; two that do not, does.
CREATE INDEX facts_a ON facts (a);
CREATE INDEX facts_b ON facts (b);
CREATE INDEX facts_d ON facts (d);
SELECT count(*) AS indexes FROM nodes('SELECT id FROM facts WHERE a = 1 AND b = 1') WHERE node = 'Bitmap Index Scan';
SELECT * FROM nodes('SELECT id FROM facts WHERE a = 1 AND d = 7');
RESET ALL;

-- A parameterized scan, MIN and MAX, and an index-only scan.
SET enable_hashjoin = off;
SET enable_mergejoin = off;
SET enable_memoize = off;
SET enable_seqscan = off;
SET enable_bitmapscan = off;
DROP INDEX facts_a, facts_b;
SELECT * FROM nodes('SELECT FROM (VALUES (1), (2)) AS v (d) LEFT JOIN facts f ON f.d = v.d AND a = 1 AND b = 1') WHERE "on" = 'facts_d';
SELECT * FROM nodes('SELECT max(d) FROM facts WHERE a = 1 AND b = 1');
CREATE INDEX facts_by_abc ON facts (a, b, c);
SELECT * FROM nodes('SELECT c FROM facts WHERE a = 1 AND b = 1 AND c = 1');
RESET ALL;
