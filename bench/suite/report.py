"""Writes a run's JSON, Markdown and charts, and puts them into the documentation."""
import dataclasses
import json
from pathlib import Path

from . import charts, tables
from .results import NotMeasured, Results
from .targets import judge

BEGIN, END = "<!-- results: begin -->", "<!-- results: end -->"
CHARTS = [
    ("benchmark-ratios.svg", "Time ratios per workload", charts.ratio_chart),
    ("benchmark-idle.svg", "Resident memory after a burst", charts.idle_chart),
]


def summary(results: Results) -> str:
    """For the terminal."""
    measured = [verdict for verdict in judge(results) if verdict.verdict != "not measured"]
    return tables.markdown(tables.figure_sections(results, measured))


def write_page(results: Results, directory: Path, chart_folder: str) -> str:
    """Writes the charts, and returns the Markdown that shows them from `directory`."""
    parts = [tables.setting(results)]
    (directory / chart_folder).mkdir(parents=True, exist_ok=True)
    for name, caption, draw in CHARTS:
        path = Path(chart_folder, name)
        try:
            (directory / path).write_text(draw(results), encoding="utf-8")
            parts.append(f"![{caption}]({path})")
        except NotMeasured:
            (directory / path).unlink(missing_ok=True)
    sections = tables.figure_sections(results, judge(results))
    parts.append(tables.markdown({**sections, "Workloads": tables.workload_table(results)}))
    return "\n\n".join(parts)


def write_json(results: Results, directory: Path) -> None:
    data = {**results.data, "targets": [dataclasses.asdict(verdict) for verdict in judge(results)]}
    (directory / "results.json").write_text(json.dumps(data, indent=1) + "\n")


def write_files(results: Results, directory: Path) -> None:
    write_json(results, directory)
    page = write_page(results, directory, ".")
    (directory / "results.md").write_text(f"## Results\n\n{page}\n", encoding="utf-8")


def update_page(results: Results, page: Path) -> None:
    """Replaces what stands between the page's two markers."""
    before, _, rest = page.read_text(encoding="utf-8").partition(BEGIN)
    _, found, after = rest.partition(END)
    if not found:
        raise ValueError(f"{page} lacks the markers {BEGIN} and {END}")
    generated = write_page(results, page.parent, "images")
    page.write_text(f"{before}{BEGIN}\n\n{generated}\n\n{END}{after}", encoding="utf-8")
