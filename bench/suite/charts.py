"""The report's charts, as SVG."""
import contextlib
import math

from . import cliffs
from .canvas import GRID, INK, WIDTH, Canvas, colour_of, is_tuned
from .catalog import OURS, VARIANTS
from .results import NotMeasured, Results

RATIO_GROUPS = ("real", "aged", "synthetic", "burst")
PANELS = {"redis-ebb": "Redis, its maxmemory cut from 300 MiB to 50",
          "drifting": "A cache of 64 MiB whose entries grow",
          "survivors": "A cache of 32 MiB, and two bursts with survivors",
          "idle-threads": "16 threads free 384 MiB and block"}
# From poolalloc being more than twice as fast to more than twice as slow.
HEAT = ("#4393c3", "#92c5de", "#f7f7f7", "#f4a582", "#d6604d")


def ratio_chart(results: Results) -> str:
    """One row per workload, one dot per peer, on a logarithmic axis."""
    rows = []
    for group in RATIO_GROUPS:
        names = results.names(group)
        rows += [(name, [name]) for name in names]
        rows += [(f"{group}: mean", names)] if len(names) > 1 else []
    peers = results.peers(results.names(*RATIO_GROUPS))
    ratios = {(label, peer): math.log2(results.ratio(names, OURS, peer))
              for label, names in rows for peer in results.peers(names)}
    if not ratios:
        raise NotMeasured
    low = min(-1, math.floor(min(ratios.values())))
    high = max(1, math.ceil(max(ratios.values())))
    left, right, top, pitch = 135, WIDTH - 150, 76, 17
    bottom = top + pitch * len(rows)

    def x_of(logarithm: float) -> float:
        return left + (right - left) * (logarithm - low) / (high - low)

    canvas = Canvas(max(bottom, top + pitch * len(peers)) + 16,
                    "poolalloc's time divided by each peer's")
    canvas.text(x_of(0) - 8, top - 26, "← poolalloc is faster", "end")
    canvas.text(x_of(0) + 8, top - 26, "slower →")
    for power in range(low, high + 1):
        canvas.line([(x_of(power), top), (x_of(power), bottom)], GRID if power else INK)
        canvas.text(x_of(power), top - 6, f"{2.0 ** power:.3g}", "middle")
    for index, (label, names) in enumerate(rows):
        y = top + pitch * (index + 0.5)
        canvas.line([(left, y), (right, y)], GRID, 0.5)
        canvas.text(left - 10, y + 4, label, "end", 'font-weight="bold"' if len(names) > 1 else "")
        for peer in results.peers(names):
            canvas.dot(x_of(ratios[label, peer]), y, peer)
    for index, peer in enumerate(peers):
        canvas.dot(right + 24, top + pitch * (index + 0.5), peer)
        canvas.text(right + 34, top + pitch * (index + 0.5) + 4, peer)
    return canvas.svg()


def timeline(results: Results, workload: str, allocator: str) -> list[tuple[float, float]]:
    """MiB by seconds."""
    return sorted((float(name.removeprefix("at_")), summary["median"])
                  for name, summary in results.outcomes(workload)[allocator].items()
                  if name.startswith("at_"))


def draw_timelines(canvas: Canvas, results: Results, workload: str,
                   frame: tuple[int, int, int, int]) -> None:
    """The legend stands to the right of the frame, with each line's last figure."""
    lines = {name: points for name in results.allocators([workload]) if name not in VARIANTS
             if (points := timeline(results, workload, name))}
    if not lines:
        raise NotMeasured
    left, top, right, bottom = frame
    last = max(1, round(max(line[-1][0] for line in lines.values())))
    highest = max(mib for line in lines.values() for _, mib in line)
    step = next(step for step in (10, 25, 50, 100, 250, 1000, 10 ** 6) if highest <= 6 * step)
    most = step * max(1, math.ceil(highest / step))

    def place(seconds: float, mib: float) -> tuple[float, float]:
        return left + (right - left) * seconds / last, bottom - (bottom - top) * mib / most

    for mib in range(0, most + 1, step):
        canvas.line([place(0, mib), place(last, mib)], GRID)
        canvas.text(left - 6, place(0, mib)[1] + 4, str(mib), "end")
    for seconds in range(0, last + 1, 1 + last // 8):
        canvas.line([place(seconds, 0), place(seconds, most)], GRID)
        canvas.text(place(seconds, 0)[0], bottom + 16, f"{seconds} s", "middle")
    for index, name in enumerate(sorted(lines, key=lambda name: -lines[name][-1][1])):
        style = (colour_of(name), 3 if name == OURS else 1.6, is_tuned(name))
        canvas.line([place(*point) for point in lines[name]], *style)
        y = top + 8 + 18 * index
        canvas.line([(right + 8, y), (right + 24, y)], *style)
        canvas.text(right + 28, y + 4, f"{name}: {lines[name][-1][1]:.0f}")


def healing_chart(results: Results) -> str:
    canvas = Canvas(340, "MiB that the kernel holds: a cache shrinks from 400 MiB to 40 and goes "
                         "on working")
    draw_timelines(canvas, results, "ebb", (50, 48, WIDTH - 165, 310))
    return canvas.svg()


def timelines_chart(results: Results) -> str:
    shown = [name for name in PANELS if results.outcomes(name)]
    if not shown:
        raise NotMeasured
    canvas = Canvas(40 + 220 * math.ceil(len(shown) / 2), "MiB that the kernel holds")
    for index, name in enumerate(shown):
        left, top = 44 + WIDTH // 2 * (index % 2), 68 + 220 * (index // 2)
        canvas.text(left, top - 14, PANELS[name], style='font-weight="bold"')
        draw_timelines(canvas, results, name, (left, top, left + 220, top + 160))
    return canvas.svg()


def draw_cell(canvas: Canvas, results: Results, name: str, x: int, y: int) -> None:
    ratio, too_high = results.against_best(name), False
    with contextlib.suppress(NotMeasured):
        too_high = cliffs.height(results, name) > cliffs.LIMIT
    shade = sum(ratio > edge for edge in (1 / 2, 1 / 1.2, 1.2, 2))
    canvas.box(x, y, 32, 16, HEAT[shade], too_high)
    decimals = (ratio < 9.95) + (ratio < 0.095)
    canvas.text(x + 16, y + 12, f"{ratio:.{decimals}f}", "middle", 'font-size="10"')


def sweep_chart(results: Results) -> str:
    """A panel for each operation, with sizes across and counts down."""
    operations = cliffs.by_operation(results)
    if not operations:
        raise NotMeasured
    sizes, counts = cliffs.axes(results)
    pitch, small = 54 + 18 * len(counts), 'font-size="10"'
    canvas = Canvas(60 + pitch * math.ceil(len(operations) / 2),
                    "poolalloc's time divided by the best peer's, by block size and count")
    canvas.text(16, 44, f"Peers: {', '.join(results.peers(results.names('sweep')))}. Outlined: "
                        f"above {cliffs.LIMIT} times the better of glibc and jemalloc.")
    for index, cells in enumerate(operations.values()):
        left, top = 44 + WIDTH // 2 * (index % 2), 96 + pitch * (index // 2)
        title = results.data["workloads"][next(iter(cells.values()))]["description"]
        canvas.text(left, top - 22, title, style='font-weight="bold"')
        for column, size in enumerate(sizes):
            canvas.text(left + 34 * column + 16, top - 5, size, "middle", small)
        for row, count in enumerate(counts):
            canvas.text(left - 5, top + 18 * row + 12, f"× {count}", "end", small)
        for (size, count), name in cells.items():
            draw_cell(canvas, results, name, left + 34 * sizes.index(size),
                      top + 18 * counts.index(count))
    return canvas.svg()
