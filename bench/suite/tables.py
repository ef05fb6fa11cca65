"""The report in Markdown, with columns padded so that it reads well in a terminal too."""
import contextlib
import fnmatch
from functools import partial
from typing import Callable

from . import cliffs, contests, rematch
from .catalog import BASELINES, NO_HUGE, OURS, TIMED_GROUPS
from .memory_targets import share_of_allowance
from .results import NotMeasured, Results
from .targets import Verdict

FEWEST_TELLING_ROUNDS = 4  # as in src/cli/samples.hpp

# By memory case: the metric to show, its unit, and the factor to that unit.
MEMORY_COLUMNS = {
    "size-phases": ("peak_to_live", "peak / live", 1),
    "four-sizes": ("peak_to_live", "peak / live", 1),
    "handover-small": ("peak_to_live", "peak / live", 1),
    "handover-block": ("peak_to_live", "peak / live", 1),
    "grow-buffers": ("seconds", "ms", 1000),
    "sparse-calloc": ("seconds", "ms", 1000),
    "steady": ("faults", "page faults", 1),
    "drift": ("late_to_early", "late / early", 1),
    "swing": ("seconds", "CPU ms", 1000),
    "address-space": ("wide_to_small", "wide / small", 1),
}
# By the first pattern that a workload matches: each metric to show, its label, and a factor.
FIGURES: dict[str, list[tuple[str, str, int]]] = {
    "order/counters": [("share_sharing", "share of threads", 1)],
    "order/*": [("share_in_order", "share in order", 1)],
    "big/promotion": [("seconds", "s", 1), ("share_huge", "share on huge pages", 1)],
    "big/fill": [("seconds", "ms", 1000)],
    "big/*": [("seconds", "CPU ms", 1000)],
    "pauses/refused": [("seconds", "CPU ms", 1000)],
    "pauses/crowd*": [("ns_per_operation", "CPU ns for a KiB", 1)],
    "pauses/many-threads": [("seconds", "s to start", 1),
                            ("idle_cpu_ms_per_second", "then CPU ms a second", 1)],
    "pauses/find-pages": [("ns_per_operation", "CPU ns for a pair", 1),
                          ("wide_to_small", "over that in a small heap", 1)],
    "forks/time-*": [("seconds", "ms in all", 1000), ("call_ms", "ms in `fork`", 1)],
    "*": [("held_mib", "MiB", 1), ("idle_mib", "MiB when idle", 1),
          ("after_sort_mib", "MiB after the sorts", 1), ("saving_mib", "MiB while it saves", 1),
          ("after_save_mib", "MiB afterwards", 1), ("per_second", "requests a second", 1),
          ("p99_ms", "p99 in ms", 1)],
}
FOOTPRINT_CELL = "footprint/*/*"
PAUSE = "pauses/*/*"
MOST_CELLS_LISTED = 50


def table(rows: list[list[str]]) -> str:
    """The first row is the header. A table without other rows is left out."""
    widths = [max(len(cell) for cell in column) for column in zip(*rows)]
    lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows]
    lines.insert(1, "|" + "|".join("-" * (width + 2) for width in widths) + "|")
    return "\n".join(lines) if len(rows) > 1 else ""


def row(label: str, allocators: list[str], cell: Callable[[str], str]) -> list[str]:
    cells = [label]
    for allocator in allocators:
        try:
            cells.append(cell(allocator))
        except NotMeasured:
            cells.append("-")
    return cells


def number(value: float) -> str:
    return f"{value:.0f}" if value >= 100 or value == 0 else f"{value:#.3g}"


def value_cell(results: Results, workload: str, metric: str, factor: float, allocator: str) -> str:
    summary = results.metric(workload, allocator, metric)
    text = number(summary["median"] * factor)
    if len(summary["samples"]) > 1 and summary["median"] > 0:
        text += f" ±{50 * (summary['max'] - summary['min']) / summary['median']:.0f}%"
    return text


def ratio_cell(results: Results, workload: str, metric: str, factor: float, allocator: str) -> str:
    if allocator == OURS:
        return value_cell(results, workload, metric, factor, allocator)
    text = f"{results.ratio([workload], OURS, allocator, metric):.2f}"
    summary = results.metric(workload, allocator, metric)
    rounds = len(summary["samples"])
    if rounds == 1:
        return text
    inverse = summary["ratio"]
    text += f" ±{(1 / inverse['min'] - 1 / inverse['max']) / 2:.2f}"
    return text + (" ~" if rounds >= FEWEST_TELLING_ROUNDS and inverse["noise"] else "")


def ratio_table(results: Results, workloads: list[str], metric: str) -> str:
    unit, factor = ("ms", 1000) if metric == "seconds" else ("MiB", 1)
    allocators = results.allocators(workloads)
    rows = [["workload"] + [f"{name}, {unit}" if name == OURS else name for name in allocators]]
    rows += [row(name, allocators, partial(ratio_cell, results, name, metric, factor))
             for name in workloads]
    if len(workloads) > 1:
        rows.append(row("**geometric mean**", allocators, lambda name: "" if name == OURS else
                        f"**{results.ratio(workloads, OURS, name, metric):.2f}**"))
    return table(rows)


def latency_table(results: Results) -> str:
    allocators = results.allocators(["latency"])
    metrics = ["p50_ns", "p99_ns", "p99.9_ns", "p99.99_ns", "longest_ns", "returned_mib"]
    return table([["metric", *allocators]] + [
        row(metric, allocators, partial(value_cell, results, "latency", metric, 1))
        for metric in metrics if allocators])


def epoch_table(results: Results) -> str:
    columns = {"returned_by_free_mib": "returned at once, MiB",
               "returned_mib": "by the epochs, MiB", "cpu_ms": "their CPU time, ms",
               "hold_cpu_ms": "longest hold, CPU ms", "hold_wall_ms": "longest hold, wall ms"}
    return table([["heap, MiB", "freed, MiB", *columns.values()]] + [
        [str(heap), str(freed)] + [number(results.epoch_figure(heap, freed, metric))
                                   for metric in columns]
        for heap, freed in results.epoch_cases()])


def memory_column(results: Results, case: str) -> tuple[str, str, int]:
    long_lived = results.data["workloads"][case]["group"] == "long-lived"
    return MEMORY_COLUMNS.get(case, ("held_to_live", "held / live", 1) if long_lived else
                              ("held_mib", "MiB", 1))


def memory_rows(results: Results, cases: list[str], allocators: list[str]) -> list[list[str]]:
    rows = [["case", *allocators]]
    for name in cases:
        metric, unit, factor = memory_column(results, name)
        rows.append(row(f"{name}, {unit}", allocators,
                        partial(value_cell, results, name, metric, factor)))
    return rows


def memory_table(results: Results, cases: list[str]) -> str:
    return table(memory_rows(results, cases, results.allocators(cases)))


def cliff_table(results: Results, names: list[str]) -> str:
    allocators = results.allocators(names)
    return table([["ns per operation", *allocators, "of glibc or jemalloc"]] + [
        row(name, allocators, partial(value_cell, results, name, "ns_per_operation", 1))
        + row("", [name], lambda name: f"{cliffs.height(results, name):.2f}")[1:]
        for name in names])


def sweep_tables(results: Results) -> str:
    """A few cells are given in full. Of many, only those that miss the target are."""
    names = results.names("sweep")
    if len(names) <= MOST_CELLS_LISTED:
        return cliff_table(results, names)
    sizes, counts = cliffs.axes(results)

    def cell(cells: dict[tuple[str, str], str], count: str, size: str) -> str:
        return f"{results.against_best(cells[size, count]):.2f}" if (size, count) in cells else ""

    grids = [table([[operation, *sizes]] + [row(f"× {count}", sizes, partial(cell, cells, count))
                                            for count in counts])
             for operation, cells in cliffs.by_operation(results).items()]
    return "\n\n".join(["poolalloc's time divided by the best peer's, by size and count.", *grids,
                        cliff_table(results, list(cliffs.above(results, cliffs.LIMIT, "sweep")))])


def figure_table(results: Results, names: list[str]) -> str:
    allocators = results.allocators(names)
    rows = [["case", *allocators]]
    for name in names:
        figures = next(FIGURES[key] for key in FIGURES if fnmatch.fnmatchcase(name, key))
        rows += [row(f"{name}, {label}", allocators,
                     partial(value_cell, results, name, metric, factor))
                 for metric, label, factor in figures
                 if metric in results.outcomes(name).get(OURS, {})]
    return table(rows)


def split(names: list[str], pattern: str) -> tuple[list[str], list[str]]:
    """Those that match, and the others."""
    matching = fnmatch.filter(names, pattern)
    return matching, [name for name in names if name not in matching]


def footprint_tables(results: Results, most_listed: int = MOST_CELLS_LISTED) -> str:
    """The programs, the worst cell for each size and history, and the cells that miss."""
    cells, programs = split(results.names("footprint"), FOOTPRINT_CELL)
    shares: dict[str, float] = {}
    for name in cells:
        with contextlib.suppress(NotMeasured):
            shares[name] = share_of_allowance(results, name)
    if len(cells) <= most_listed or not shares:
        return figure_table(results, programs + cells)
    sizes, histories = (list(dict.fromkeys(name.split("/")[part] for name in shares))
                        for part in (1, 4))

    def worst(history: str, size: str) -> str:
        names = fnmatch.filter(shares, f"footprint/{size}/*/{history}")
        return f"{max(shares[name] for name in names):.2f}" if names else ""

    missed = sorted((name for name in shares if shares[name] > 1), key=lambda name: -shares[name])
    return "\n\n".join([
        figure_table(results, programs + missed[:most_listed]),
        f"Of the memory sweep's {len(shares)} cells, {len(missed) or 'none'} hold more than 1.15 "
        f"times the better of {' and '.join(BASELINES)},\nplus 8 MiB. The highest share of that "
        "allowance, by block size and by what came before:",
        table([["history", *sizes]] + [row(history, sizes, partial(worst, history))
                                       for history in histories])])


def pause_tables(results: Results) -> str:
    heaps, others = split(results.names("pauses"), PAUSE)
    sizes, conditions = (list(dict.fromkeys(name.split("/")[part] for name in heaps))
                         for part in (2, 1))

    def cell(condition: str, allocator: str, size: str) -> str:
        return "{:.2f} ({:.2f})".format(*(
            results.median(f"pauses/{condition}/{size}", allocator, metric)
            for metric in ("worst_ms", "worst_without_faults_ms")))

    rows = [row(f"{name}, {condition}", sizes, partial(cell, condition, name))
            for name in results.allocators(heaps) for condition in conditions
            if any(name in results.outcomes(f"pauses/{condition}/{size}") for size in sizes)]
    return "\n\n".join(filter(None, [
        table([["dearest call, CPU ms (of those without a page fault)", *sizes], *rows]),
        figure_table(results, others)]))


def huge_page_table(results: Results) -> str:
    if NO_HUGE not in results.data["allocators"]:
        return ""
    rows = [["time, geometric mean", "against", OURS, NO_HUGE]]
    for group in TIMED_GROUPS:
        names = results.names(group)
        try:
            for peer in dict.fromkeys([results.best_peer(names), "jemalloc", "glibc"]):
                rows.append([group, peer] + [f"{results.ratio(names, allocator, peer):.2f}"
                                             for allocator in (OURS, NO_HUGE)])
        except NotMeasured:
            continue
    return table(rows)


def rematch_table(results: Results) -> str:
    rows = [["time of", "limit", "first pass", "rematch", "99% interval", "rounds"]]
    for contest, first in contests.measured(results):
        if entry := results.rematches().get(contest.name):
            rows.append([contest.name, f"{contest.limit:.2f}", f"{first:.2f}",
                         f"{entry['figure']:.3f}" + ("" if rematch.is_decided(entry) else " ~"),
                         f"{entry['low']:.2f} to {entry['high']:.2f}", str(entry["rounds"])])
    return table(rows)


def occasion(results: Results) -> str:
    runs = "; ".join(f"`{run['command']}` on {run['date']}, in {run['seconds'] / 60:.1f} minutes"
                     for run in results.data["runs"])
    return f"Measured by {runs}.\nHardware: {results.data['hardware']}."


def allocator_table(results: Results) -> str:
    return table([["allocator", "version", "settings"]] + [
        [name, entry["version"], " ".join(f"`{text}`" for text in entry["settings"])]
        for name, entry in results.data["allocators"].items()])


def workload_table(results: Results) -> str:
    rows = [["workload", "rounds", "what it does"]]
    for name, entry in results.data["workloads"].items():
        if entry["group"] == "sweep" or fnmatch.fnmatchcase(name, FOOTPRINT_CELL):
            continue
        samples = results.outcomes(name).get(OURS, {}).get("seconds", {}).get("samples", [])
        version = f" (version {entry['version']})" if "version" in entry else ""
        rows.append([name, str(len(samples)), entry["description"] + version])
    return table(rows)


def figure_sections(results: Results, verdicts: list[Verdict]) -> dict[str, str]:
    """By title. Only what was measured."""
    sections = {
        "Synthetic workloads: time": ratio_table(results, results.names("synthetic"), "seconds"),
        "Bursts of small blocks: time": ratio_table(results, results.names("burst"), "seconds"),
        "Real programs: time": ratio_table(results, results.names("real"), "seconds"),
        "Aged heaps: time": ratio_table(results, results.names("aged"), "seconds"),
        "Close calls, measured again": rematch_table(results),
        "Peak memory": ratio_table(results, results.names(*TIMED_GROUPS), "peak_mib"),
        "Latency": latency_table(results),
        "The order of blocks": figure_table(results, results.names("order")),
        "Big blocks": figure_table(results, results.names("big")),
        "Cliffs": cliff_table(results, results.names("cliff")),
        "The sweep": sweep_tables(results),
        "poolalloc against itself": memory_table(results, results.names("self")),
        "Memory cases": memory_table(results, results.names("memory")),
        "Sparse heaps": memory_table(results, results.names("sparse")),
        "Long-lived heaps": memory_table(results, results.names("long-lived")),
        "Footprints": footprint_tables(results),
        "Pauses": pause_tables(results),
        "Forked workers": figure_table(results, results.names("forks")),
        "Services": figure_table(results, results.names("services")),
        "Cost of an epoch": epoch_table(results),
        "The share of huge pages": huge_page_table(results),
        "Targets": table([["target", "verdict", "figure"]] + [
            [verdict.target, verdict.verdict.replace("missed", "**missed**"), verdict.figure]
            for verdict in verdicts]),
        "Failed runs": "\n".join(f"    {line}" for problem in results.problems()
                                 for line in problem.splitlines()),
    }
    return {title: body for title, body in sections.items() if body}


LEGEND = ("In the tables of time and peak memory, each other allocator's column is poolalloc's "
          "median divided by that allocator's: below 1, poolalloc is ahead. ± is half the range "
          f"over the rounds. With {FEWEST_TELLING_ROUNDS} rounds or more, ~ marks a difference "
          "that is only noise.")


def markdown(sections: dict[str, str]) -> str:
    legend = [LEGEND] if "Peak memory" in sections else []
    return "\n\n".join(legend + [f"### {title}\n\n{body}" for title, body in sections.items()])
