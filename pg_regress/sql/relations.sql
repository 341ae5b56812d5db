CREATE TABLE events (id int, zone int, kind int, tag text) PARTITION BY LIST (zone);
CREATE TABLE events_0 PARTITION OF events FOR VALUES IN (0);
CREATE TABLE events_12 PARTITION OF events FOR VALUES IN (1, 2) PARTITION BY HASH (id);
CREATE TABLE events_12_a PARTITION OF events_12 FOR VALUES WITH (MODULUS 2, REMAINDER 0);
-- Its columns have other numbers than its parent's.
CREATE TABLE events_12_b (gone int, tag text, kind int, zone int, id int);
ALTER TABLE events_12_b DROP gone;
ALTER TABLE events_12 ATTACH PARTITION events_12_b FOR VALUES WITH (MODULUS 2, REMAINDER 1);
CREATE TABLE events_9 PARTITION OF events FOR VALUES IN (9);
INSERT INTO events SELECT i, i % 3, i % 30, 'tag' || i % 30 FROM generate_series(1, 3000) AS i;
ANALYZE events;

-- One model serves the parent and every partition.
SELECT train('events');
SELECT * FROM compare('events', $$kind = 4 AND tag = 'tag4'$$, $$zone = 0 AND kind < 10 AND tag LIKE 'tag_'$$, 'zone = 7', 'true')
UNION ALL SELECT * FROM compare('events_12', $$kind = 4 AND tag = 'tag4'$$)
UNION ALL SELECT * FROM compare('events_12_b', $$kind = 4 AND tag = 'tag4'$$)
UNION ALL SELECT * FROM compare('events_0', $$kind = 4 AND tag = 'tag4'$$, $$kind = 3 AND tag = 'tag3'$$);
SELECT * FROM nodes($$SELECT FROM events WHERE zone = 1 AND kind = 4 AND tag = 'tag4'$$);
SELECT planned($$SELECT FROM events, generate_series(1, 2) WHERE zone = 1 AND kind = 4 AND tag = 'tag4'$$) AS joined;

-- An attached partition is PostgreSQL's until the next training; a detached one has no model.
CREATE TABLE events_3 AS SELECT i AS id, 3 AS zone, i % 30 AS kind, 'tag' || i % 30 AS tag FROM generate_series(1, 300) AS i;
ANALYZE events_3;
ALTER TABLE events ATTACH PARTITION events_3 FOR VALUES IN (3);
SELECT * FROM compare('events', $$zone = 3 AND kind = 4 AND tag = 'tag4'$$, $$zone = 1 AND kind = 4 AND tag = 'tag4'$$);
SELECT changed_fraction FROM code_models WHERE relation = 'events'::regclass;
SELECT trained_rows FROM code_refresh('events');
SELECT * FROM compare('events', $$zone = 3 AND kind = 4 AND tag = 'tag4'$$);
ALTER TABLE events DETACH PARTITION events_12;
SELECT planned($$SELECT FROM events_12_b WHERE kind = 4 AND tag = 'tag4'$$) AS detached;
SELECT * FROM compare('events', $$zone IN (0, 1) AND kind < 5 AND tag < 'tag1'$$);
-- A partition's own model comes first.
SELECT columns FROM code_train('events_0', '{kind}');
SELECT * FROM compare('events', $$zone = 0 AND tag = 'tag3'$$);

-- Inheritance.
CREATE TABLE animals AS SELECT i % 4 AS legs, i % 4 AS class FROM generate_series(1, 400) AS i;
CREATE TABLE birds (wings int) INHERITS (animals);
INSERT INTO birds SELECT 2, i % 2 + 1, 2 FROM generate_series(1, 100) AS i;
SELECT train('animals');
SELECT * FROM compare('animals', 'legs = 2 AND class = 2') UNION ALL SELECT * FROM compare('birds', 'legs = 2 AND class = 1', 'wings = 2');
SELECT planned('SELECT FROM ONLY animals WHERE legs = 2 AND class = 2');

-- Materialized views, and unlogged and temporary tables.
CREATE MATERIALIZED VIEW kept AS TABLE ONLY animals;
CREATE UNLOGGED TABLE unlogged AS TABLE ONLY animals;
CREATE TEMPORARY TABLE passing AS TABLE ONLY animals;
SELECT relation, train(relation) FROM unnest('{kept,unlogged,passing}'::regclass[]) AS relation;
SELECT relation, c.* FROM unnest('{kept,unlogged,passing}'::regclass[]) AS relation, compare(relation, 'legs = 2 AND class = 2') AS c;
SELECT count(*) AS models FROM code_catalog.models \gset
DISCARD TEMP;
SELECT :models - count(*) AS removed FROM code_catalog.models;

-- A view is the paper's pre-joined table.
CREATE TABLE classes AS SELECT i AS class, 'class' || i % 2 AS family FROM generate_series(0, 3) AS i;
CREATE VIEW zoo AS SELECT legs, family FROM animals JOIN classes USING (class);
SELECT trained_rows, state FROM code_train('zoo');
SELECT code_estimate('zoo', $$legs = 2 AND family = 'class1'$$), count(*) FROM zoo WHERE legs = 2 AND family = 'class1';
SELECT clauses, note FROM code_explain('zoo', $$legs = 2 AND legs + length(family) = 8$$) WHERE clauses IS NOT NULL;
ALTER VIEW zoo RENAME TO park;
INSERT INTO animals SELECT * FROM animals;
SELECT state, code_estimate('park', $$legs = 2 AND family = 'class1'$$) FROM code_refresh('park', 'weights');
CREATE OR REPLACE VIEW park AS SELECT legs, family FROM animals JOIN classes USING (class) WHERE legs < 2;
SELECT state FROM code_models WHERE relation = 'park'::regclass;
SELECT state, code_estimate('park', 'legs = 2') FROM code_refresh('park');
