"""Writes a run's JSON, Markdown and charts."""
import dataclasses
import json
from pathlib import Path

from . import charts, tables
from .results import NotMeasured, Results
from .targets import judge

CHARTS = {
    "benchmark-ratios.svg": ("Time ratios per workload", charts.ratio_chart),
    "benchmark-sweep.svg": ("Time ratios per operation, size and count", charts.sweep_chart),
    "benchmark-healing.svg": ("Memory over time of a cache that shrinks", charts.healing_chart),
    "benchmark-timelines.svg": ("Memory over time of four other heaps", charts.timelines_chart),
}


def summary(results: Results) -> str:
    """For the terminal."""
    measured = [verdict for verdict in judge(results) if verdict.verdict != "not measured"]
    return tables.markdown(tables.figure_sections(results, measured))


def write_chart(results: Results, name: str, directory: Path, folder: str = ".") -> str:
    """Returns the Markdown that shows it from `directory`, or nothing if it was not measured."""
    caption, draw = CHARTS[name]
    path = Path(folder, name)
    (directory / folder).mkdir(parents=True, exist_ok=True)
    try:
        (directory / path).write_text(draw(results), encoding="utf-8")
    except NotMeasured:
        (directory / path).unlink(missing_ok=True)
        return ""
    return f"![{caption}]({path})"


def write_json(results: Results, directory: Path) -> None:
    data = {**results.data, "targets": [dataclasses.asdict(verdict) for verdict in judge(results)]}
    (directory / "results.json").write_text(json.dumps(data, indent=1) + "\n")


def write_files(results: Results, directory: Path) -> None:
    write_json(results, directory)
    sections = tables.figure_sections(results, judge(results))
    parts = ["## Results", tables.occasion(results), tables.allocator_table(results),
             *(write_chart(results, name, directory) for name in CHARTS),
             tables.markdown({**sections, "Workloads": tables.workload_table(results)})]
    (directory / "results.md").write_text("\n\n".join(filter(None, parts)) + "\n", encoding="utf-8")
