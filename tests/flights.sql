-- A generated stand-in for the table that the documentation's examples use.
CREATE TABLE flights AS
SELECT (ARRAY['HA', 'UA', 'AA', 'DL'])[i % 4 + 1] AS carrier,
       (ARRAY['JFK', 'EWR'])[i % 2 + 1] AS origin,
       (ARRAY['HNL', 'SFO', 'MIA', 'ATL'])[i % 4 + 1] AS dest,
       (ARRAY[4983, 2565, 1089, 746])[i % 4 + 1] AS distance,
       i / 4 % 12 + 1 AS month
FROM generate_series(1, 12000) AS i;
ANALYZE flights;
