CREATE SCHEMA shop;
CREATE TYPE shop.size AS ENUM ('s', 'm', 'l', 'xl');
CREATE TYPE shop.box AS (width int);
CREATE TABLE shop.items AS
SELECT i % 4 AS a, i % 4 AS b, i % 4 AS c, (i % 4)::text AS word,
       (enum_range(NULL::shop.size))[i % 4 + 1] AS size, ROW(i % 4)::shop.box AS box
FROM generate_series(1, 400) AS i;
CREATE INDEX items_a ON shop.items (a);
ANALYZE shop.items;
SELECT train('shop.items');

-- Renaming and rewriting keep the model.
ALTER TABLE shop.items RENAME a TO first;
ALTER TABLE shop.items RENAME b TO a;
ALTER TABLE shop.items RENAME TO goods;
ALTER SCHEMA shop RENAME TO store;
ALTER TYPE store.size RENAME VALUE 's' TO 'small';
ALTER TYPE store.size RENAME TO fit;
SELECT * FROM compare('store.goods', $$first = 0 AND a = 0 AND size = 'small' AND size::text LIKE 'sm%'$$);
VACUUM FULL store.goods;
CLUSTER store.goods USING items_a;
SELECT * FROM compare('store.goods', 'first = 1 AND a = 1');
SELECT relation, columns, changed_fraction, state FROM code_models WHERE relation = 'store.goods'::regclass;

-- A column that is dropped, new or of another meaning is left out, and the others stay.
ALTER TABLE store.goods DROP c, ADD c int DEFAULT 7, ALTER word TYPE text COLLATE "POSIX";
ALTER TYPE store.fit ADD VALUE 'xs' BEFORE 'small';
ALTER TYPE store.box ADD ATTRIBUTE height int;
SELECT * FROM compare('store.goods', 'first = 1 AND a = 1', 'c = 7', $$word = '1'$$, $$size = 'm'$$, $$box = ROW(1, NULL)::store.box$$);
SELECT column_name, left_out FROM code_columns WHERE relation = 'store.goods'::regclass;
SELECT columns, state FROM code_refresh('store.goods');
SELECT * FROM compare('store.goods', $$c = 7 AND word = '1' AND size > 'small' AND box = ROW(1, NULL)::store.box$$);

-- New values under the same type.
ALTER TABLE store.goods ALTER a TYPE int USING 3 - a;
SELECT * FROM compare('store.goods', 'first = 1 AND a = 1');
SELECT state FROM code_refresh('store.goods', 'warm');
ALTER TABLE store.goods ALTER a TYPE text;
SELECT state FROM code_refresh('store.goods', 'warm');
SELECT * FROM compare('store.goods', $$first = 1 AND a = '2'$$);

-- A refresh keeps the stored arguments, less the columns that are gone.
SELECT blocks FROM code_train('store.goods', '{first,a,word}', blocks => '[["first","a"],["a","word"]]', rank => 2);
ALTER TABLE store.goods DROP word;
SELECT columns FROM code_refresh('store.goods', 'full');
SELECT columns, rank FROM code_blocks WHERE relation = 'store.goods'::regclass ORDER BY 1;

-- Dropping leaves nothing behind.
CREATE TABLE doomed AS SELECT 1 AS a;
SELECT train('doomed');
SELECT count(*) AS models FROM code_catalog.models \gset
BEGIN;
DROP TABLE doomed;
ROLLBACK;
SELECT * FROM compare('doomed', 'a = 1');
DROP TABLE doomed;
SET client_min_messages = warning;
DROP SCHEMA store CASCADE;
SELECT :models - count(*) AS removed FROM code_catalog.models;
