-- Work for sqlite3: a table in memory is filled, indexed, joined, rewritten and thinned.
CREATE TABLE item(id INTEGER PRIMARY KEY, kind INTEGER, name TEXT, note TEXT);
WITH RECURSIVE counter(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM counter WHERE n < 50000)
INSERT INTO item
SELECT n, n * 7919 % 1000, printf('item-%08x', n * 2654435761 % 4294967296),
       printf('%.*c', 20 + n * 31 % 300, 'x')
FROM counter;
CREATE INDEX item_name ON item(name);
CREATE INDEX item_kind ON item(kind, name);
SELECT sum(length(names)) FROM (SELECT group_concat(upper(name)) AS names FROM item GROUP BY kind);
SELECT count(*) FROM item AS a JOIN item AS b ON a.name = b.name WHERE a.kind < 300;
UPDATE item SET note = replace(note, 'xxxx', 'yyyyy') || name WHERE id % 3 = 0;
DELETE FROM item WHERE id % 4 = 0;
SELECT count(DISTINCT substr(note, -12)) FROM item;
