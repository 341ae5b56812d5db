-- Generated tables with one query that the models make far better, and one that they make far worse.

-- The last batch lies at the end of the order, which PostgreSQL does not expect.
CREATE TABLE events AS SELECT i AS id, i / 2000 AS batch FROM generate_series(0, 199999) AS i;
CREATE INDEX ON events (id);
CREATE INDEX ON events (batch);

-- PostgreSQL takes three equal columns for independent, and a test of two columns for likely to pass. The two
-- errors cancel. The models correct only the first, expect many rows, and hash all the events.
CREATE TABLE alerts AS
SELECT i * 37 % 200000 AS event, i % 5 AS a, i % 5 AS b, i % 5 AS c FROM generate_series(1, 20000) AS i;
VACUUM ANALYZE events, alerts;
