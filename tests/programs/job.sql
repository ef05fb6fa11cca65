PRAGMA synchronous = OFF;
PRAGMA temp_store = MEMORY;
PRAGMA threads = 2;
CREATE TABLE item (id INTEGER PRIMARY KEY, category INTEGER, label TEXT);
WITH RECURSIVE counter(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM counter WHERE i < 20000)
INSERT INTO item SELECT i, i * 7919 % 503, printf('%.*c%d', i % 200, 'x', i * 31 % 9973) FROM counter;
CREATE INDEX by_label ON item (label);
UPDATE item SET label = label || label WHERE id % 7 = 0;
DELETE FROM item WHERE id % 5 = 0;
VACUUM;
SELECT category, count(*), length(group_concat(label)) FROM item GROUP BY 1 ORDER BY 3, 1 LIMIT 5;
SELECT count(*), sum(a.id * b.category) FROM item a JOIN item b USING (label);
PRAGMA integrity_check;
