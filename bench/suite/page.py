"""Rewrites the figures of docs/benchmarks.md: the headlines of a run, and its losses."""
import textwrap
from functools import partial
from pathlib import Path

from . import cliffs, report, tables
from .catalog import MEMORY_GROUPS, MEMORY_HEADLINES, OURS, TIMED_MEMORY_CASES, VARIANTS
from .results import NotMeasured, Results

BEGIN, END = "<!-- results: begin -->", "<!-- results: end -->"
# A smaller difference is no loss.
LOSS = 1.1
LOSS_MIB = 8
MOST_LOSSES_NAMED = 8


def paragraph(text: str, indent: str = "") -> str:
    return textwrap.fill(text, 100, subsequent_indent=indent, break_on_hyphens=False,
                         break_long_words=False)


def versions(results: Results) -> str:
    used = results.allocators(list(results.data["workloads"]))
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


def losses(results: Results) -> str:
    lists = {
        "Time, over that of the peer named": behind(
            results, results.names("real", "synthetic", "burst") + list(TIMED_MEMORY_CASES)),
        "Memory, over that of the peer named": behind(
            results, [name for name in results.names(*MEMORY_GROUPS)
                      if name not in (*TIMED_MEMORY_CASES, "steady", "drift")]),
        f"Cliffs and cells above {cliffs.LIMIT} times the better of glibc and jemalloc": {
            f"`{name}`": height
            for name, height in cliffs.above(results, cliffs.LIMIT, "cliff", "sweep").items()}}
    lines = []
    for title, ratios in lists.items():
        worst = sorted(ratios, key=lambda name: -ratios[name])[:MOST_LOSSES_NAMED]
        rest = f", and {len(ratios) - len(worst)} smaller" if len(ratios) > len(worst) else ""
        named = ", ".join(f"{ratios[name]:.2f} on {name}" for name in worst)
        lines.append(paragraph(f"- {title}: {named or 'none'}{rest}.", "  "))
    return "\n".join(lines)


def figures(results: Results, directory: Path) -> str:
    """Writes the charts too."""
    def chart(name: str) -> str:
        return report.write_chart(results, f"benchmark-{name}.svg", directory, "images")

    return "\n\n".join(filter(None, [
        paragraph(tables.occasion(results)), versions(results),
        "## Speed",
        "Each figure is poolalloc's median divided by the peer's, or a geometric mean of such "
        "ratios.\nBelow 1, poolalloc is ahead.",
        speed_table(results), chart("ratios"), chart("sweep"),
        "## Memory", chart("healing"), chart("timelines"), memory_table(results),
        "## Losses", losses(results)]))


def rewrite(results: Results, page: Path) -> None:
    """Replaces what stands between the page's two markers."""
    before, _, rest = page.read_text(encoding="utf-8").partition(BEGIN)
    _, found, after = rest.partition(END)
    if not found:
        raise ValueError(f"{page} lacks the markers {BEGIN} and {END}")
    page.write_text(f"{before}{BEGIN}\n\n{figures(results, page.parent)}\n\n{END}{after}",
                    encoding="utf-8")


def update(results: Results, page: Path) -> None:
    """Like rewrite, but only from a run that can stand for the whole suite."""
    missing = [name for name, group in results.data["catalog"].items()
               if group not in ("self", "epoch") and name != "drift" and not results.outcomes(name)]
    if missing:
        raise ValueError(f"{page.name} is unchanged, as '{missing[0]}' did not run; see --amend")
    if results.data["scale"] != 1 or results.problems():
        raise ValueError(f"{page.name} is unchanged, as the work was scaled or a run failed")
    rewrite(results, page)
