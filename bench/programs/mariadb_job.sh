#!/bin/bash
# Work for MariaDB, which has a thread for each client: 8 of them write rows, group and sort.
# Usage: mariadb_job.sh SCRATCH_DIRECTORY
set -euo pipefail
# shellcheck source=bench/programs/server.sh
source "${0%/*}/server.sh"
data=$1/mariadb log=$1/mariadb.log

# A new server with its tables in memory, which can read and write no file outside its folder.
serve() {
  rm -rf "$data"
  mkdir "$data"
  PATH=$PATH:/usr/sbin exec mariadbd --no-defaults --user="$(id -un)" --datadir="$data" \
    --tmpdir="$data" --secure-file-priv="$data" --socket="$data/socket" \
    --bind-address=127.0.0.1 --port="$port" --skip-name-resolve --skip-grant-tables \
    --skip-innodb --default-storage-engine=MEMORY --aria-pagecache-buffer-size=8M \
    --key-buffer-size=1M 2>>"$log"
}

load() {
  mariadb-slap --no-defaults --protocol=tcp --host=127.0.0.1 --port="$port" --concurrency=8 \
    --number-of-queries=2600 --delimiter=';' \
    --create="CREATE TABLE item(id INT PRIMARY KEY, kind INT, name VARCHAR(40), KEY USING BTREE (kind));
      INSERT INTO item SELECT seq, seq % 500, MD5(seq) FROM seq_1_to_10000" \
    --query="REPLACE INTO item SELECT seq, seq % 500, SHA1(seq) FROM seq_101_to_120;
      SELECT kind, GROUP_CONCAT(DISTINCT name ORDER BY name) FROM item WHERE kind < 3 GROUP BY kind;
      SELECT a.id, UPPER(b.name) FROM item a JOIN item b ON b.id = a.id + 1 WHERE a.kind = 7 ORDER BY 2;
      SELECT JSON_OBJECT('id', id, 'name', name) FROM item WHERE kind = 9 UNION SELECT name FROM item WHERE id = 5"
}

start_server 'ready for connections'
time_load load
