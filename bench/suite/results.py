"""A run's results as they are stored in JSON, and the questions that the report asks of them."""
import fnmatch
import math
from typing import Any, Callable, Iterable

from .catalog import BASELINES, OURS, VARIANTS


class NotMeasured(Exception):
    """The figure needs a workload or an allocator that did not run, or that failed."""


def geometric_mean(values: Iterable[float]) -> float:
    logarithms = [math.log(value) for value in values]
    if not logarithms:
        raise NotMeasured
    return math.exp(sum(logarithms) / len(logarithms))


class Results:
    def __init__(self, data: dict[str, Any]) -> None:
        self.data = data

    def names(self, *groups: str) -> list[str]:
        return [name for name, entry in self.data["workloads"].items() if entry["group"] in groups]

    def all_names(self, *groups: str) -> list[str]:
        """Like names, for a figure that is void if a filter left some of them out."""
        return [name for name, group in self.data["catalog"].items() if group in groups]

    def matching(self, pattern: str) -> list[str]:
        """Like all_names, but never empty."""
        names = fnmatch.filter(self.data["catalog"], pattern)
        if not names:
            raise NotMeasured
        return names

    def outcomes(self, workload: str) -> dict[str, Any]:
        outcomes: dict[str, Any] = self.data["workloads"].get(workload, {}).get("allocators", {})
        return outcomes

    def allocators(self, workloads: list[str]) -> list[str]:
        return [name for name in self.data["allocators"]
                if any(name in self.outcomes(workload) for workload in workloads)]

    def peers(self, workloads: list[str]) -> list[str]:
        return [name for name in self.allocators(workloads) if name not in (OURS, *VARIANTS)]

    def metric(self, workload: str, allocator: str, metric: str) -> dict[str, Any]:
        try:
            summary: dict[str, Any] = self.outcomes(workload)[allocator][metric]
        except KeyError:
            raise NotMeasured from None
        return summary

    def median(self, workload: str, allocator: str, metric: str = "seconds") -> float:
        return float(self.metric(workload, allocator, metric)["median"])

    def ratio(self, workloads: list[str], allocator: str, other: str,
              metric: str = "seconds") -> float:
        """The geometric mean of `allocator`'s medians over `other`'s."""
        return geometric_mean(
            self.median(name, allocator, metric) / self.median(name, other, metric)
            for name in workloads)

    def best_peer(self, workloads: list[str]) -> str:
        """The one with the lowest geometric mean of time."""
        peers = self.peers(workloads)
        if not peers:
            raise NotMeasured
        return max(peers, key=lambda peer: self.ratio(workloads, OURS, peer))

    def lowest(self, workload: str, peers: Iterable[str], metric: str = "seconds") -> str:
        """The one of `peers` with the lowest median."""
        medians = {peer: self.median(workload, peer, metric) for peer in peers}
        if not medians:
            raise NotMeasured
        return min(medians, key=medians.__getitem__)

    def against_best(self, workload: str, peers: Iterable[str] | None = None) -> float:
        """poolalloc's time over that of the fastest of `peers`, or of all."""
        return self.ratio([workload], OURS, self.lowest(workload, peers or self.peers([workload])))

    def baseline(self, workload: str, metric: str) -> float:
        """The lower of glibc's and jemalloc's."""
        return min(self.median(workload, peer, metric) for peer in BASELINES)

    def rematches(self) -> dict[str, Any]:
        """By the name of the contest."""
        rematches: dict[str, Any] = self.data.get("rematches", {})
        return rematches

    def epoch_cases(self) -> list[tuple[int, int]]:
        """The heap's size and the amount freed, in MiB."""
        parts = [name.split("/") for name in self.outcomes("epoch-cost").get(OURS, {})]
        return sorted({(int(part[0]), int(part[1])) for part in parts if len(part) == 3})

    def epoch_figure(self, heap: int, freed: int, metric: str) -> float:
        return self.median("epoch-cost", OURS, f"{heap}/{freed}/{metric}")

    def problems(self) -> list[str]:
        found = [f"{workload} under {allocator}: {outcome['error']}"
                 for workload in self.data["workloads"]
                 for allocator, outcome in self.outcomes(workload).items() if outcome["error"]]
        return found + ([self.data["rematch_error"]] if "rematch_error" in self.data else [])


# Whether a target is met, and the figure that says so.
Finding = tuple[bool, str]
Check = Callable[[Results], Finding]


def at_most(workloads: list[str], metric: str, most: float, form: str, results: Results) -> Finding:
    values = [results.median(workload, OURS, metric) for workload in workloads]
    return max(values) <= most, ", ".join(form.format(value) for value in values)


def none_above(most: float, figures: dict[str, float]) -> Finding:
    """Names the highest figure, or the highest few that are too high."""
    if not figures:
        raise NotMeasured
    names = sorted(figures, key=figures.__getitem__, reverse=True)
    over = [name for name in names if figures[name] > most]
    text = ", ".join(f"{figures[name]:.3f} on {name}" for name in over[:3] or names[:1])
    return not over, text + (f" and {len(over) - 3} more" if len(over) > 3 else "")
