-- Generated tables for the documentation's examples and the demo. psql -v rows=N sets the size.
\if :{?rows}
\else
\set rows 12000
\endif

CREATE TABLE airports (faa text PRIMARY KEY, tzone text);
INSERT INTO airports VALUES
    ('HNL', 'Pacific/Honolulu'), ('SFO', 'America/Los_Angeles'), ('MIA', 'America/New_York'),
    ('ATL', 'America/New_York'), ('JFK', 'America/New_York'), ('EWR', 'America/New_York');

-- One plane in twenty is retired, and flew only the year's first flights.
CREATE TABLE planes (id int PRIMARY KEY, retired boolean);
INSERT INTO planes SELECT i, i % 20 = 0 FROM generate_series(0, 1999) AS i;

CREATE TABLE flights AS
SELECT CASE WHEN i <= :rows / 200 THEN i % 100 * 20 ELSE i / 19 % 100 * 20 + i % 19 + 1 END AS plane,
       (ARRAY['HA', 'UA', 'AA', 'DL'])[i % 4 + 1] AS carrier,
       (ARRAY['JFK', 'EWR'])[i % 2 + 1] AS origin,
       (ARRAY['HNL', 'SFO', 'MIA', 'ATL'])[i % 4 + 1] AS dest,
       (ARRAY[4983, 2565, 1089, 746])[i % 4 + 1] AS distance,
       extract(month FROM time_hour)::int AS month,
       time_hour,
       i % 37 - 5 AS dep_delay,
       i % 37 - i % 11 AS arr_delay
FROM generate_series(1, :rows) AS i,
     LATERAL (SELECT timestamp '2013-01-01' + interval '364 days' * i / :rows) AS t (time_hour);
ALTER TABLE flights ADD FOREIGN KEY (dest) REFERENCES airports, ADD FOREIGN KEY (plane) REFERENCES planes;
CREATE INDEX ON flights (plane);
CREATE INDEX ON flights (time_hour);
VACUUM ANALYZE airports, planes, flights;
