"""What the charts are drawn with."""
import html

from .catalog import OURS

WIDTH = 860
INK, GRID = "#222222", "#dddddd"
# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = {OURS: "#000000", "glibc": "#999999", "jemalloc": "#0072b2", "mimalloc": "#e69f00",
           "mimalloc3": "#d55e00", "gperftools": "#009e73"}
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

    def box(self, x: float, y: float, width: float, height: float, fill: str,
            outlined: bool) -> None:
        outline = f' stroke="{INK}" stroke-width="1.5"' if outlined else ""
        self.parts.append(f'<rect x="{x}" y="{y}" width="{width}" height="{height}" '
                          f'fill="{fill}"{outline}/>')

    def svg(self) -> str:
        return "\n".join(self.parts + ["</svg>\n"])
