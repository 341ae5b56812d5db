-- Generated stand-ins for the tables that the documentation's examples use.
CREATE TABLE airports (faa text PRIMARY KEY, tzone text);
INSERT INTO airports VALUES
    ('HNL', 'Pacific/Honolulu'), ('SFO', 'America/Los_Angeles'), ('MIA', 'America/New_York'),
    ('ATL', 'America/New_York'), ('JFK', 'America/New_York'), ('EWR', 'America/New_York');

CREATE TABLE flights AS
SELECT (ARRAY['HA', 'UA', 'AA', 'DL'])[i % 4 + 1] AS carrier,
       (ARRAY['JFK', 'EWR'])[i % 2 + 1] AS origin,
       (ARRAY['HNL', 'SFO', 'MIA', 'ATL'])[i % 4 + 1] AS dest,
       (ARRAY[4983, 2565, 1089, 746])[i % 4 + 1] AS distance,
       (i - 1) / 1000 + 1 AS month,
       timestamp '2013-01-01' + i * interval '43 minutes' AS time_hour,
       i % 37 - 5 AS dep_delay,
       i % 37 - i % 11 AS arr_delay
FROM generate_series(1, 12000) AS i;
ALTER TABLE flights ADD FOREIGN KEY (dest) REFERENCES airports;
CREATE INDEX ON flights (time_hour);
ANALYZE airports, flights;
