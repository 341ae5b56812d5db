CREATE TYPE mood AS ENUM ('sad', 'fine', 'glad', 'angry');
CREATE DOMAIN positive AS int CHECK (VALUE > 0);
CREATE DOMAIN feeling AS mood;
CREATE TYPE pair AS (x int, y text);

-- Every column follows k, so independence would be far off.
CREATE TABLE typed AS
SELECT k, (k - 5)::int2 AS small, k * 5000000000 AS big,
       (ARRAY['NaN', 'Infinity', '-Infinity', '0', '-0', '1.5', '-2', '1e30', '3', NULL])[k + 1]::float8 AS double,
       (ARRAY['NaN', 'Infinity', '-Infinity', '0', '-0', '1.5', '-2', '1e30', '3', NULL])[k + 1]::float4 AS single,
       (ARRAY['1.0', '1.00', '1', 'NaN', '-7.25', '1e40', '0', '2', '2.5', '3'])[k + 1]::numeric AS exact,
       CASE WHEN k < 9 THEN k < 3 END AS flag,
       chr(97 + k) AS word, chr(97 + k)::varchar(5) AS bounded, chr(97 + k)::char(3) AS padded,
       chr(97 + k)::name AS label, chr(97 + k)::"char" AS letter,
       (ARRAY['Ann', 'ANN', 'ann', 'Bob', 'bob', 'Cy', 'cy', 'Di', 'di', 'Ed'])[k + 1]::citext AS nick,
       (enum_range(NULL::mood))[k % 4 + 1] AS mood, (enum_range(NULL::mood))[k % 4 + 1]::feeling AS feeling,
       (k + 1)::positive AS positive, md5(k::text)::uuid AS uuid, decode(repeat('00ff', k), 'hex') AS bytes,
       CASE k WHEN 9 THEN 'infinity' ELSE date '2024-01-01' + k END AS day,
       time '00:00' + k * interval '1 hour' AS hour, (time '00:00' + k * interval '1 hour')::timetz AS zoned_hour,
       timestamp '2024-01-01' + k * interval '12 hours' AS moment,
       timestamptz '2024-01-01 00:00+00' + k * interval '12 hours' AS instant,
       CASE k WHEN 0 THEN interval '24 hours' ELSE k * interval '1 day' END AS span,
       k::money AS price, (4294967290 + k % 5)::oid AS object, ('10.0.0.' || k)::inet AS host,
       ARRAY[k, k] AS list, int4range(k, k + 2) AS range, ROW(k, 'p')::pair AS pair,
       jsonb_build_object('k', k) AS document, point(k, k) AS spot
FROM generate_series(0, 999) AS i, LATERAL (SELECT i % 10 AS k) AS keys;
ANALYZE typed;
SELECT train('typed');

SELECT * FROM compare('typed', VARIADIC ARRAY(SELECT 'k < 6 AND ' || clause FROM unnest(ARRAY[
    $$small < -2$$, $$small = 0::int8$$, $$big >= 10000000000$$, $$big > 5::int2$$, $$k > 2.5$$, $$k <= 3.5::float8$$,
    $$double = 'NaN'$$, $$double > 'Infinity'$$, $$double = 0$$, $$double < 0$$, $$single >= 1.5$$, $$single = '-0'::float4$$,
    $$exact = 1$$, $$exact > 1e39$$, $$flag$$, $$NOT flag$$,
    $$word > 'c'$$, $$word = 'c'::name$$, $$bounded = 'c'::text$$, $$padded = 'c  '$$, $$padded < 'c'$$, $$label <= 'b'$$, $$letter = 'b'$$,
    $$nick = 'aNN'$$, $$nick > 'BOB'$$, $$nick IN ('BOB', 'CY')$$,
    $$mood > 'fine'$$, $$mood IN ('sad', 'angry')$$, $$feeling::mood = 'fine'$$, $$positive = 1$$,
    $$uuid = md5('3')::uuid$$, $$bytes < '\x00ff00ff00'$$,
    $$day >= '2024-01-03'$$, $$day < timestamp '2024-01-03 12:00'$$, $$day = timestamptz '2024-01-02 00:00+00'$$,
    $$hour BETWEEN '01:00' AND '03:30'$$, $$zoned_hour < '02:00+00'$$, $$moment > date '2024-01-02'$$, $$instant <= '2024-01-02 01:00+01'$$,
    $$span = '1 day'$$, $$price > 3::money$$, $$object > 4294967292$$, $$host < '10.0.0.2'$$,
    $$list = '{2,2}'$$, $$range > '[2,4)'$$, $$pair = ROW(1, 'p')::pair$$, $$document = '{"k": 4}'$$,
    $$spot ~= '(1,1)'$$]) AS clause));

-- Predicates can be drawn for every type.
SELECT estimator, max FROM code_evaluate('typed') LIMIT 1;

-- Equal values that print differently cannot be tested by their stored spelling.
SELECT * FROM compare('typed', $$exact::text = '1.00'$$, $$nick::text = 'ann'$$);

-- Columns with too many values to store them all, and values too long to store.
CREATE TABLE many AS
SELECT i AS id, i / 8.0 AS ratio, timestamp '2024-01-01' + i * interval '1 minute' AS at, i / 1000 AS batch,
       CASE WHEN i % 10 = 0 THEN 'common' ELSE md5(i::text) END AS token,
       CASE WHEN i % 4 = 0 THEN repeat(md5((i % 8)::text), 100) ELSE 'short' END AS body
FROM generate_series(1, 20000) AS i;
ANALYZE many;
SELECT train('many');
SELECT column_name, encoding, stored_values < 5000 AS is_bounded FROM code_columns WHERE relation = 'many'::regclass;
SELECT predicate, actual, abs(estimate::int - actual) <= 1 + actual / 50 AS is_close
FROM compare('many', 'id = 7777', 'id IN (5001, 5002, 5003)', 'id <> 7777', 'id BETWEEN 5002 AND 5004', 'id > 19990.5', 'id > 20000',
             'ratio < 100.1 AND batch = 0', $$at >= '2024-01-10' AND batch < 14$$, $$token = 'common' AND batch = 3$$,
             $$token = md5('77')$$, $$token < '8'$$, $$body = 'short' AND token = 'common'$$, $$body <> 'short'$$);
SELECT abs(estimate::int - actual) < 25 AS is_close FROM compare('many', $$token LIKE 'a%'$$);
