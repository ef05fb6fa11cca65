"""Rewrites the figures of docs/benchmarks.md: the headlines of a run, and its losses."""
import dataclasses
import sys
import textwrap
from functools import partial
from pathlib import Path
from typing import Callable

from . import cliffs, report, tables
from .catalog import MEMORY_GROUPS, MEMORY_HEADLINES, OURS, TIMED_MEMORY_CASES, VARIANTS
from .results import NotMeasured, Results

# A smaller difference is no loss.
LOSS = 1.1
LOSS_MIB = 8
MOST_LOSSES_NAMED = 8
MOST_CELLS_NAMED = 4


def paragraph(text: str) -> str:
    return textwrap.fill(text, 100, break_on_hyphens=False, break_long_words=False)


def versions(results: Results) -> str:
    used = results.allocators(results.names("real"))
    return paragraph("Allocators: " + "; ".join(
        " ".join([name, entry["version"], *(f"`{text}`" for text in entry["settings"])])
        for name, entry in results.data["allocators"].items()
        if name in used and name not in VARIANTS) + ".")


def speed_table(results: Results) -> str:
    real = results.names("real")
    peers = results.peers(real)

    def ratio(names: list[str], metric: str, peer: str) -> str:
        return f"{results.ratio(names, OURS, peer, metric):.2f}"

    rows = [(f"{name} {results.data['workloads'][name]['version']}", [name], "seconds")
            for name in real]
    rows += [(f"**{len(results.names(group))} {label}**", results.names(group), "seconds")
             for group, label in [("real", "real programs"), ("synthetic", "synthetic workloads"),
                                  ("burst", "bursts of small blocks")]]
    rows += [(name, [name], "seconds") for name in results.names("aged")]
    rows += [("latency at p99.9", ["latency"], "p99.9_ns"),
             ("latency at p99.99", ["latency"], "p99.99_ns"),
             ("peak memory, real", real, "peak_mib"),
             ("peak memory, synthetic", results.names("synthetic"), "peak_mib")]
    return tables.table([["poolalloc over", *peers]] + [
        tables.row(label, peers, partial(ratio, names, metric)) for label, names, metric in rows])


def memory_table(results: Results) -> str:
    cases = [name for name in MEMORY_HEADLINES if results.outcomes(name)]
    allocators = [name for name in results.allocators(cases) if name not in VARIANTS
                  and all(name in results.outcomes(case) for case in cases)]
    header, *rows = tables.memory_rows(results, cases, allocators)
    return tables.table([[*header, "what is measured"]] + [
        [*row, results.data["workloads"][name]["description"]] for name, row in zip(cases, rows)])


def behind(results: Results, names: list[str]) -> dict[str, float]:
    """By a phrase that names the workload and the peer that is furthest ahead on it."""
    found = {}
    for name in names:
        in_memory = name in results.names(*MEMORY_GROUPS) and name not in TIMED_MEMORY_CASES
        metric = tables.memory_column(results, name)[0] if in_memory else "seconds"
        try:
            peer = results.lowest(name, results.peers([name]), metric)
        except NotMeasured:
            continue
        ours, theirs = (results.median(name, allocator, metric) for allocator in (OURS, peer))
        if theirs > 0 and ours > max(LOSS * theirs, theirs + LOSS_MIB * (metric == "held_mib")):
            found[f"`{name}` ({peer})"] = ours / theirs
    return found


def losses(title: str, ratios: dict[str, float]) -> str:
    worst = sorted(ratios, key=lambda name: -ratios[name])[:MOST_LOSSES_NAMED]
    rest = f", and {len(ratios) - len(worst)} smaller" if len(ratios) > len(worst) else ""
    named = ", ".join(f"{ratios[name]:.2f} on {name}" for name in worst)
    return paragraph(f"{title}: {named or 'none'}{rest}.")


# Writes the chart of that name, and returns the Markdown that shows it.
Chart = Callable[[str], str]


def speed(results: Results, chart: Chart) -> list[str]:
    timed = results.names("real", "aged", "synthetic", "burst")
    return [versions(results), speed_table(results), chart("ratios"),
            losses("Losses in time, over that of the peer named", behind(results, timed))]


def sweep(results: Results, chart: Chart) -> list[str]:
    heights = cliffs.above(results, cliffs.LIMIT, "cliff", "sweep")
    return [chart("sweep"),
            losses(f"Cliffs and cells above {cliffs.LIMIT} times the better of glibc and jemalloc",
                   {f"`{name}`": height for name, height in heights.items()})]


def memory(results: Results, chart: Chart) -> list[str]:
    cases = [name for name in results.names(*MEMORY_GROUPS) if name not in ("steady", "drift")]
    return [chart("healing"), chart("timelines"), memory_table(results),
            losses("Losses, over the figure of the peer named", behind(results, cases))]


@dataclasses.dataclass(frozen=True)
class Part:
    """What stands between two markers of the page."""
    name: str
    groups: tuple[str, ...]
    # By default, a table of the groups' figures.
    draw: Callable[[Results, Chart], list[str]] | None = None

    def markers(self) -> tuple[str, str]:
        return f"<!-- {self.name}: begin -->", f"<!-- {self.name}: end -->"

    def is_measured(self, results: Results) -> bool:
        return all(results.outcomes(name) for name in results.all_names(*self.groups)
                   if name != "drift")

    def source(self, results: Results) -> str:
        runs = [run for run in results.data["runs"]
                if set(run.get("groups", self.groups)) & set(self.groups)]
        commands = " and ".join(dict.fromkeys(f"`{run['command']}`" for run in runs))
        return paragraph(f"Measured by {commands} on {runs[-1]['date']}, with poolalloc "
                         f"{results.data['allocators'][OURS]['version']}. "
                         f"Hardware: {results.data['hardware']}.")

    def text(self, results: Results, directory: Path) -> str:
        def chart(name: str) -> str:
            return report.write_chart(results, f"benchmark-{name}.svg", directory, "images")

        blocks = (self.draw(results, chart) if self.draw else
                  [tables.figure_table(results, results.names(*self.groups))])
        return "\n\n".join(filter(None, [*blocks, self.source(results)]))


PARTS = (
    Part("speed", ("real", "aged", "synthetic", "burst", "latency"), speed),
    Part("order", ("order",)),
    Part("big", ("big",)),
    Part("sweep", ("cliff", "sweep"), sweep),
    Part("pauses", ("pauses",), lambda results, _: [tables.pause_tables(results)]),
    Part("memory", MEMORY_GROUPS, memory),
    Part("footprint", ("footprint",),
         lambda results, _: [tables.footprint_tables(results, MOST_CELLS_NAMED)]),
    Part("forks", ("forks",)),
    Part("services", ("services",)),
)


def rewrite(results: Results, page: Path, parts: list[Part]) -> None:
    text = page.read_text(encoding="utf-8")
    for part in parts:
        begin, end = part.markers()
        before, _, rest = text.partition(begin)
        _, found, after = rest.partition(end)
        if not found:
            raise ValueError(f"{page} lacks the markers {begin} and {end}")
        text = f"{before}{begin}\n\n{part.text(results, page.parent)}\n\n{end}{after}"
    page.write_text(text, encoding="utf-8")


def update(results: Results, page: Path) -> None:
    """Rewrites each part of which every workload has run."""
    parts = [part for part in PARTS if part.is_measured(results)]
    if not parts:
        raise ValueError(f"{page.name} is unchanged, as no part of it was measured in full")
    if results.data["scale"] != 1 or results.problems():
        raise ValueError(f"{page.name} is unchanged, as the work was scaled or a run failed")
    rewrite(results, page, parts)
    print(f"Rewritten in {page.name}:", ", ".join(part.name for part in parts), file=sys.stderr)
