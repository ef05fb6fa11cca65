"""Measures a choice of workloads, and collects the results."""
import dataclasses
import datetime
import sys
import time
from pathlib import Path

from . import cliffs, machine, measuring, rematch, report
from .catalog import Allocator, Workload
from .measuring import Outcomes
from .results import Results

# Of a timed workload, in the default run and in the full one. The others run once.
USUAL_ROUNDS = (3, 5)
ROUNDS = {"latency": (1, 3), "sweep": (1, 3), "epoch": (1, 3), "swing": (2, 5)}
# These are long, and their figures are no close calls, so --rounds leaves them alone.
ONE_ROUND = ("pauses/*/*", "pauses/many-threads", "big/promotion")
SECOND_LOOK_ROUNDS = 3
SECOND_LOOK_SECONDS = 25
SECONDS_BETWEEN_SAVES = 30


@dataclasses.dataclass(frozen=True)
class Plan:
    build: Path
    output: Path
    command: str
    workloads: list[Workload]
    allocators: list[Allocator]
    scale: float
    full: bool
    rounds: int | None
    rematch_minutes: float | None


class Session:
    def __init__(self, plan: Plan, known: list[Workload]) -> None:
        self.plan = plan
        self.start = self.saved = time.monotonic()
        self.results = Results({
            "hardware": machine.hardware(),
            "scale": plan.scale,
            "catalog": {workload.name: workload.group for workload in known},
            "allocators": {entry.name: {"version": machine.allocator_version(entry, plan.build),
                                        "settings": entry.settings} for entry in plan.allocators},
            "runs": [{"command": plan.command, "date": str(datetime.date.today()), "seconds": 0,
                      "groups": sorted({workload.group for workload in plan.workloads})}],
            "workloads": {},
        })

    def save(self) -> None:
        """So that an interrupted run keeps what it has."""
        self.results.data["runs"][0]["seconds"] = round(time.monotonic() - self.start)
        report.write_json(self.results, self.plan.output)
        self.saved = time.monotonic()

    def record(self, workload: Workload, outcomes: Outcomes) -> None:
        entries = self.results.data["workloads"]
        entries[workload.name] = {"group": workload.group, "description": workload.description,
                                  "allocators": outcomes}
        if workload.group == "real":
            entries[workload.name]["version"] = machine.program_version(workload)
        minutes, seconds = divmod(int(time.monotonic() - self.start), 60)
        print(f"[{len(entries)}/{len(self.plan.workloads)}, {minutes}:{seconds:02}] "
              f"{workload.name}", file=sys.stderr, flush=True)
        if time.monotonic() > self.saved + SECONDS_BETWEEN_SAVES:
            self.save()

    def time(self, workload: Workload, rounds: int) -> None:
        measure = measuring.together if workload.name == "swing" else measuring.timed
        self.record(workload, measure(self.plan.build, workload, self.plan.allocators, rounds))

    def look_again_at_cells(self) -> None:
        by_name = {workload.name: workload for workload in self.plan.workloads}
        end = time.monotonic() + SECOND_LOOK_SECONDS
        for name in cliffs.doubtful_cells(self.results):
            if time.monotonic() < end:
                self.time(by_name[name], SECOND_LOOK_ROUNDS)

    def run(self) -> Results:
        plan = self.plan
        for workload in filter(measuring.is_timed, plan.workloads):
            rounds = ROUNDS.get(workload.name, ROUNDS.get(workload.group, USUAL_ROUNDS))
            self.time(workload,
                      1 if workload.matches(*ONE_ROUND) else plan.rounds or rounds[plan.full])
        if not plan.rounds and not plan.full:
            self.look_again_at_cells()
        for workload, outcomes in measuring.untimed(
                plan.build, [entry for entry in plan.workloads if not measuring.is_timed(entry)],
                plan.allocators, measuring.runs_at_once(plan.build)):
            self.record(workload, outcomes)
        if plan.scale == 1 and plan.rematch_minutes:
            rematch.run(self.results, rematch.measurer(plan.build, plan.workloads, plan.allocators),
                        plan.rematch_minutes, self.save)
        self.save()
        return self.results
