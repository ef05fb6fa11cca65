"""Attaches to a loaded Redis again and again, and measures what being profiled costs it."""
import argparse
import itertools
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

LEAST_THROUGHPUT = 0.95
SUM_OF_COUNTERS = """local sum = 0
for _, key in ipairs(redis.call('keys', 'counter:*')) do sum = sum + redis.call('get', key) end
return sum"""


class Redis:
    """A server on poolalloc with no options, behind a unix socket."""

    def __init__(self, command: Path, folder: Path):
        self.command, self.folder, self.socket = command, folder, folder / "socket"
        # Debian's redis-tools has the server too: the name that it is run by decides.
        server = folder / "redis-server"
        if not server.exists():
            server.symlink_to(shutil.which("redis-server") or shutil.which("redis-check-rdb")
                              or sys.exit("Redis is not installed"))
        self.process = subprocess.Popen(
            [command, "run", "--", server, "--port", "0", "--unixsocket", self.socket,
             "--save", ""], cwd=folder, stdout=subprocess.DEVNULL)
        while not self.socket.exists():
            if self.process.poll() is not None:
                sys.exit("redis-server did not start")
            time.sleep(0.01)

    def ask(self, *words: str) -> str:
        return subprocess.check_output(["redis-cli", "-s", self.socket, *words], text=True)

    def load(self, tests: str, requests: int) -> float:
        """Sends that many of each kind, and returns the seconds that it took."""
        start = time.monotonic()
        subprocess.run(["redis-benchmark", "-s", self.socket, "-t", tests, "-n", str(requests),
                        "-r", "100000", "-d", "200", "-P", "16", "-q"], check=True,
                       capture_output=True)
        return time.monotonic() - start

    def inspection(self, subcommand: str, *options: str) -> list[str]:
        return [str(self.command), subcommand, str(self.process.pid), *options]


def attach_often(redis: Redis, attachments: int) -> None:
    kinds = [redis.inspection("stats"), redis.inspection("top", "--count=1"),
             redis.inspection("profile", "--seconds=0.02", "-o", "/dev/null")]
    for kind in itertools.islice(itertools.cycle(kinds), attachments):
        subprocess.run(kind, check=True, capture_output=True)


def count_lost_requests(redis: Redis, attachments: int) -> int:
    batch, sent = 32_000, 0
    with ThreadPoolExecutor(1) as pool:
        attaching = pool.submit(attach_often, redis, attachments)
        while not attaching.done():
            redis.load("set,get,incr", batch)
            sent += batch
        attaching.result()
    served = re.findall(r"cmdstat_(?:set|get|incr):calls=(\d+).*failed_calls=(\d+)",
                        redis.ask("info", "commandstats"))
    lost = abs(3 * sent - sum(int(calls) - int(failed) for calls, failed in served))
    lost += abs(sent - int(redis.ask("eval", SUM_OF_COUNTERS, "0")))
    print(f"{attachments} attachments during {3 * sent} requests: {lost} lost")
    return lost


def measure_throughput(redis: Redis, rounds: int) -> float:
    requests = 160_000
    redis.load("set", 4 * requests)
    plain, profiled = [], []
    for _ in range(rounds):
        plain.append(redis.load("set,get", requests))
        with subprocess.Popen(redis.inspection("profile", "--seconds=1000", "--folded"),
                              stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as command:
            assert command.stderr is not None and command.stderr.readline().startswith(b"Sampling")
            profiled.append(redis.load("set,get", requests))
            command.terminate()
            command.communicate()
    ratio = statistics.median(plain) / statistics.median(profiled)
    low, _, high = statistics.quantiles([a / b for a, b in zip(plain, profiled)], n=4)
    print(f"throughput while profiled: {ratio:.3f} (quartiles of {rounds} rounds: "
          f"{low:.3f} to {high:.3f}); the target is {LEAST_THROUGHPUT}")
    return ratio


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("command", type=Path, help="the poolalloc command")
    parser.add_argument("--attachments", type=int, default=1000, help="0 leaves that part out")
    parser.add_argument("--rounds", type=int, default=31, help="under 2 leaves that part out")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        redis = Redis(arguments.command.resolve(), Path(folder))
        try:
            lost = arguments.attachments > 0 and count_lost_requests(redis, arguments.attachments)
            slow = (arguments.rounds > 1
                    and measure_throughput(redis, arguments.rounds) < LEAST_THROUGHPUT)
        finally:
            redis.process.kill()
            redis.process.wait()
    return 1 if lost or slow else 0


if __name__ == "__main__":
    sys.exit(main())
