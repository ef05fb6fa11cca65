"""The targets that compare times, in a form that tells how sure their verdict is."""
import contextlib
import dataclasses
import math
import random
import statistics
from typing import Any, Iterator

from .catalog import EARLIER, OURS
from .results import NotMeasured, Results

# A workload and an allocator.
Entrant = tuple[str, str]

RESAMPLES = 600
TAIL = 0.005  # on each side of the interval

# The most that a workload may take of jemalloc's time.
ANY_WORKLOAD = 1.05
BY_WORKLOAD = {"one-size": 1, "burst-50": 1, "random-520": 0.7}
LEAST_THROUGHPUT = 0.9  # with 256 threads, of that with 2
# The most that the real programs may take of a peer's time.
REAL_ANY_PEER = 0.95
REAL_BY_PEER = {"jemalloc": 0.72}
# The most that a group may take of an earlier build's time.
OF_EARLIER = {"synthetic": 1.03, "real": 1.03}


@dataclasses.dataclass(frozen=True)
class Contest:
    """Its figure is a product of median times, each raised to a power. Lower is better."""
    name: str
    limit: float
    powers: dict[Entrant, float]

    def figure(self, times: list[list[float]]) -> float:
        """`times` has a list for each entrant."""
        return math.prod(math.pow(statistics.median(samples), power)
                         for samples, power in zip(times, self.powers.values()))

    def first_figure(self, results: Results) -> float:
        return self.figure([[results.median(*entrant)] for entrant in self.powers])

    def final_figure(self, results: Results) -> float:
        """From the rematch, if there was one."""
        rematch = results.rematches().get(self.name)
        return float(rematch["figure"]) if rematch else self.first_figure(results)

    def summary(self, times: list[list[float]]) -> dict[str, Any]:
        """The interval comes from drawing whole rounds again, as their runs share their noise."""
        rounds, chance = range(len(times[0])), random.Random(1)
        draws = (chance.choices(rounds, k=len(rounds)) for _ in range(RESAMPLES))
        figures = sorted(self.figure([[samples[index] for index in draw] for samples in times])
                         for draw in draws)
        cut = int(TAIL * RESAMPLES)
        return {"limit": self.limit, "figure": self.figure(times), "low": figures[cut],
                "high": figures[-1 - cut], "rounds": len(rounds),
                "seconds": {"/".join(entrant): samples
                            for entrant, samples in zip(self.powers, times)}}


def versus(label: str, workloads: list[str], peer: str, limit: float) -> Contest:
    return Contest(f"{label} against {peer}", limit, {
        (name, allocator): sign / len(workloads)
        for name in workloads for allocator, sign in ((OURS, 1), (peer, -1))})


def against_jemalloc(workload: str) -> Contest:
    return versus(workload, [workload], "jemalloc", BY_WORKLOAD.get(workload, ANY_WORKLOAD))


def real_programs(results: Results) -> dict[str, Contest]:
    """By peer."""
    names = results.all_names("real")
    return {peer: versus("real programs", names, peer, REAL_BY_PEER.get(peer, REAL_ANY_PEER))
            for peer in results.peers(names)}


def against_earlier(group: str, results: Results) -> Contest:
    names = results.all_names(group)
    if not names:
        raise NotMeasured
    return versus(f"{group} workloads", names, EARLIER, OF_EARLIER[group])


def many_threads() -> Contest:
    return Contest("256 threads against 2", 1 / LEAST_THROUGHPUT,
                   {("threads-256", OURS): 1, ("threads-2", OURS): -1})


def heap_growth(peer: str) -> Contest:
    return Contest(f"slowing with the heap against {peer}", 1, {
        ("heap-10x", OURS): 1, ("heap-1x", OURS): -1, ("heap-10x", peer): -1, ("heap-1x", peer): 1})


def measured(results: Results) -> Iterator[tuple[Contest, float]]:
    """Each contest whose entrants all ran, with its figure."""
    synthetic = results.all_names("synthetic")
    contests = [*map(against_jemalloc, synthetic), *real_programs(results).values(),
                many_threads()]
    with contextlib.suppress(NotMeasured):
        contests.append(heap_growth(results.best_peer(synthetic)))
    for group in OF_EARLIER:
        with contextlib.suppress(NotMeasured):
            contests.append(against_earlier(group, results))
    for contest in contests:
        with contextlib.suppress(NotMeasured):
            yield contest, contest.first_figure(results)
