"""The report's charts, as SVG."""
import html
import math

from .catalog import OURS, TIMED_GROUPS, VARIANTS
from .results import NotMeasured, Results

WIDTH = 860
INK, GRID = "#222222", "#dddddd"
# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = {OURS: "#000000", "glibc": "#999999", "jemalloc": "#0072b2", "mimalloc": "#d55e00",
           "gperftools": "#009e73"}
OTHER_COLOUR = "#cc79a7"


def colour_of(allocator: str) -> str:
    return COLOURS.get(allocator.split("-")[0], OTHER_COLOUR)


def is_tuned(allocator: str) -> bool:
    """A tuned peer shares its plain one's colour, and is drawn hollow or dashed."""
    return "-" in allocator


class Canvas:
    def __init__(self, height: int, title: str) -> None:
        self.parts = [f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" '
                      f'viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="12">',
                      f"<title>{html.escape(title)}</title>",
                      '<rect width="100%" height="100%" fill="white"/>']
        self.text(16, 24, title, style='font-size="15" font-weight="bold"')

    def text(self, x: float, y: float, text: str, anchor: str = "start", style: str = "") -> None:
        self.parts.append(f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" fill="{INK}" '
                          f"{style}>{html.escape(text)}</text>")

    def line(self, points: list[tuple[float, float]], colour: str, width: float = 1,
             dashed: bool = False) -> None:
        path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
        dashes = ' stroke-dasharray="6 4"' if dashed else ""
        self.parts.append(f'<polyline points="{path}" fill="none" stroke="{colour}" '
                          f'stroke-width="{width}"{dashes}/>')

    def dot(self, x: float, y: float, allocator: str) -> None:
        colour = colour_of(allocator)
        fill = "none" if is_tuned(allocator) else colour
        self.parts.append(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="4" stroke="{colour}" '
                          f'stroke-width="1.6" fill="{fill}"/>')

    def svg(self) -> str:
        return "\n".join(self.parts + ["</svg>\n"])


def ratio_chart(results: Results) -> str:
    """One row per workload, one dot per peer, on a logarithmic axis."""
    rows = []
    for group in TIMED_GROUPS:
        names = results.names(group)
        rows += [(name, [name]) for name in names]
        rows += [(f"{group}: mean", names)] if len(names) > 1 else []
    peers = results.peers(results.names(*TIMED_GROUPS))
    ratios = {(label, peer): math.log2(results.ratio(names, OURS, peer))
              for label, names in rows for peer in peers}
    if not ratios:
        raise NotMeasured
    low = min(-1, math.floor(min(ratios.values())))
    high = max(1, math.ceil(max(ratios.values())))
    left, right, top, pitch = 135, WIDTH - 150, 76, 20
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
        for peer in peers:
            canvas.dot(x_of(ratios[label, peer]), y, peer)
    for index, peer in enumerate(peers):
        canvas.dot(right + 24, top + pitch * (index + 0.5), peer)
        canvas.text(right + 34, top + pitch * (index + 0.5) + 4, peer)
    return canvas.svg()


def timeline(results: Results, allocator: str) -> list[tuple[float, float]]:
    """Resident MiB by seconds since the last free, so that the allocators line up there."""
    freed_at = results.median("idle-threads", allocator, "freed_at")
    return sorted((float(name.removeprefix("at_")) - freed_at, summary["median"])
                  for name, summary in results.outcomes("idle-threads")[allocator].items()
                  if name.startswith("at_"))


def idle_chart(results: Results) -> str:
    lines = {name: timeline(results, name)
             for name in results.allocators(["idle-threads"]) if name not in VARIANTS}
    points = [point for line in lines.values() for point in line]
    if not points:
        raise NotMeasured
    first = math.floor(min(seconds for seconds, _ in points))
    last = max(1, round(max(seconds for seconds, _ in points)))
    most = 100 * math.ceil(max(mib for _, mib in points) / 100)
    left, right, top, bottom = 75, WIDTH - 210, 48, 340

    def place(seconds: float, mib: float) -> tuple[float, float]:
        return (left + (right - left) * (seconds - first) / (last - first),
                bottom - (bottom - top) * mib / most)

    canvas = Canvas(bottom + 52, "Resident memory: 16 threads allocate 384 MiB, free it and block")
    for mib in range(0, most + 1, 100):
        canvas.line([place(first, mib), place(last, mib)], GRID)
        canvas.text(left - 8, place(first, mib)[1] + 4, f"{mib} MiB", "end")
    for seconds in range(first, last + 1):
        canvas.line([place(seconds, 0), place(seconds, most)], GRID)
        canvas.text(place(seconds, 0)[0], bottom + 18, str(seconds), "middle")
    canvas.text((left + right) / 2, bottom + 40, "seconds since the last free", "middle")
    for index, name in enumerate(sorted(lines, key=lambda name: -lines[name][-1][1])):
        style = (colour_of(name), 3 if name == OURS else 1.6, is_tuned(name))
        canvas.line([place(*point) for point in lines[name]], *style)
        y = top + 10 + 20 * index
        canvas.line([(right + 18, y), (right + 44, y)], *style)
        canvas.text(right + 50, y + 4, f"{name}: {lines[name][-1][1]:.0f} MiB")
    return canvas.svg()
