"""Measures close contests again, until noise no longer decides them or time is up."""
import math
import sys
import time
from pathlib import Path
from typing import Any, Callable, Iterator

from . import contests, measuring
from .catalog import Allocator, Workload
from .contests import Contest, Entrant
from .results import Results

# How far from its limit a first figure is still close, on either side, if it is a ratio of two
# medians. A mean over several workloads is surer, and a ratio of ratios less sure.
CLOSE = 1.45
FEWEST_ROUNDS = 16
# Short workloads get more rounds in a pass, which is cheap, and even numbers balance the order.
ROUNDS_PER_PASS = {"synthetic": 6, "real": 2}

# Given a workload, allocators and a number of rounds: the times of each allocator.
Measure = Callable[[str, list[str], int], dict[str, list[float]]]


class RunFailed(Exception):
    """The rematch then ends with the figures that it has."""


def measurer(build: Path, workloads: list[Workload], allocators: list[Allocator]) -> Measure:
    def measure(workload: str, names: list[str], rounds: int) -> dict[str, list[float]]:
        outcomes = measuring.interleaved(
            build, next(entry for entry in workloads if entry.name == workload),
            [entry for name in names for entry in allocators if entry.name == name], rounds, True)
        for name, outcome in outcomes.items():
            if outcome["error"]:
                raise RunFailed(f"{workload} under {name}: {outcome['error']}")
        return {name: outcome["seconds"]["samples"] for name, outcome in outcomes.items()}

    return measure


def close_contests(results: Results) -> list[Contest]:
    def is_close(contest: Contest, figure: float) -> bool:
        noise = math.hypot(*contest.powers.values()) / math.sqrt(2)
        return abs(math.log(figure / contest.limit)) < noise * math.log(CLOSE)

    return [contest for contest, figure in contests.measured(results) if is_close(contest, figure)]


def is_decided(summary: dict[str, Any]) -> bool:
    return not summary["low"] <= summary["limit"] < summary["high"]


def run_pass(results: Results, live: list[Contest], number: int,
             measure: Measure) -> dict[Entrant, list[float]]:
    """Contests share the runs that they have in common. Each pass has another order."""
    entrants = dict.fromkeys(entrant for contest in live for entrant in contest.powers)
    times = {}
    for workload in dict.fromkeys(workload for workload, _ in entrants):
        names = [name for other, name in entrants if other == workload]
        first = number % len(names)
        rounds = ROUNDS_PER_PASS[results.data["catalog"][workload]]
        for name, samples in measure(workload, names[first:] + names[:first], rounds).items():
            times[workload, name] = samples
    return times


def passes(results: Results, measure: Measure) -> Iterator[int]:
    """Yields the number of contests left after each pass. Their figures so far are in `results`.

    The first runs only choose the contests. They do not count, as they were chosen for their luck.
    """
    live = close_contests(results)
    times: dict[str, list[list[float]]] = {
        contest.name: [[] for _ in contest.powers] for contest in live}
    rematches = results.data.setdefault("rematches", {})
    number = 0
    while live:
        new = run_pass(results, live, number, measure)
        number += 1
        for contest in list(live):
            for samples, entrant in zip(times[contest.name], contest.powers):
                samples += new[entrant]
            if len(times[contest.name][0]) >= FEWEST_ROUNDS:
                rematches[contest.name] = contest.summary(times[contest.name])
                if is_decided(rematches[contest.name]):
                    live.remove(contest)
        yield len(live)


def run(results: Results, measure: Measure, minutes: float, save: Callable[[], None]) -> None:
    end = time.monotonic() + 60 * minutes
    try:
        for left in passes(results, measure):
            save()
            minutes_left = (end - time.monotonic()) / 60
            if left == 0 or minutes_left <= 0:
                break
            print(f"[rematch, at most {minutes_left:.1f} more minutes] undecided: {left}",
                  file=sys.stderr, flush=True)
    except RunFailed as failure:
        results.data["rematch_error"] = str(failure)
