"""The cliffs and the cells of the sweep: how far poolalloc is from the peers that have no cliff."""
import contextlib
import math

from .results import NotMeasured, Results

LIMIT = 1.5
# A cell's first run is short, so one that comes above this is measured again.
DOUBTFUL = 1.2


def height(results: Results, name: str) -> float:
    """poolalloc's time over the better of glibc and jemalloc, which has no malloc_trim."""
    return results.against_best(name, ["glibc"] if name == "cliff/trims" else ["glibc", "jemalloc"])


def above(results: Results, limit: float, *groups: str) -> dict[str, float]:
    """The highest first."""
    heights = {}
    for name in results.names(*groups):
        with contextlib.suppress(NotMeasured):
            heights[name] = height(results, name)
    return {name: heights[name] for name in sorted(heights, key=lambda name: -heights[name])
            if heights[name] > limit}


def doubtful_cells(results: Results) -> list[str]:
    """First those whose verdict noise is most likely to have decided."""
    heights = above(results, DOUBTFUL, "sweep")
    return sorted(heights, key=lambda name: abs(math.log(heights[name] / LIMIT)))


def by_operation(results: Results) -> dict[str, dict[tuple[str, str], str]]:
    """The names of the measured cells, by operation, then by size and count."""
    cells: dict[str, dict[tuple[str, str], str]] = {}
    for name in results.names("sweep"):
        _, operation, size, count = name.split("/")
        cells.setdefault(operation, {})[size, count] = name
    return cells


def axes(results: Results) -> tuple[list[str], list[str]]:
    """The sizes and the counts, in the sweep's order."""
    parts = [name.split("/") for name in results.all_names("sweep")]
    return (list(dict.fromkeys(part[2] for part in parts)),
            list(dict.fromkeys(part[3] for part in parts)))
