"""Replays traces on real servers with ever more memory, and draws the misses as an SVG file."""

import argparse
import math
from html import escape
from pathlib import Path
from typing import NamedTuple

from bench import traces
from bench.replay import KEY_MEMORY, KEYS, REQUESTS, replay


class Line(NamedTuple):
    server: str
    policy: str
    colour: str
    dashes: str


LINES = [Line("redis", "allkeys-lru", "#d55e00", "7 4"),
         Line("redis", "allkeys-lfu", "#777777", "2 3"),
         Line("shoal", "allkeys-adaptive", "#0072b2", "none")]
MEGABYTES = [2, 4, 8, 16]
PANEL_WIDTH, HEIGHT = 290, 310
LEFT, RIGHT, TOP, BOTTOM = 50, 270, 70, 260  # of the axes within a panel


def text(x: float, y: float, words: object, anchor: str = "middle", weight: str = "normal") -> str:
    return (f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" font-weight="{weight}">'
            f"{escape(str(words))}</text>")


def stroke(points: list[tuple[float, float]], colour: str, dashes: str, width: int) -> str:
    path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
    return (f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="{width}" '
            f'stroke-dasharray="{dashes}"/>')


def panel(title: str, percentages: list[list[float]]) -> list[str]:
    """`percentages` has a row for each of LINES, and a column for each of MEGABYTES."""
    highest = 10 * max(1, math.ceil(max(max(row) for row in percentages) / 10))
    xs = [LEFT + (RIGHT - LEFT) * i / (len(MEGABYTES) - 1) for i in range(len(MEGABYTES))]

    def y_of(percentage: float) -> float:
        return BOTTOM - (BOTTOM - TOP) * percentage / highest

    middle = (LEFT + RIGHT) / 2
    shapes = [text(middle, TOP - 14, title, weight="bold"),
              text(middle, BOTTOM + 38, "Memory for data, MB")]
    for level in range(0, highest + 1, 10):
        shapes += [stroke([(LEFT, y_of(level)), (RIGHT, y_of(level))], "#dddddd", "none", 1),
                   text(LEFT - 8, y_of(level) + 4, f"{level}%", "end")]
    shapes += [text(x, BOTTOM + 18, size) for x, size in zip(xs, MEGABYTES)]
    for line, row in zip(LINES, percentages):
        points = list(zip(xs, map(y_of, row)))
        shapes.append(stroke(points, line.colour, line.dashes, 2))
        shapes += [f'<circle cx="{x:.1f}" cy="{y:.1f}" r="2.5" fill="{line.colour}"/>'
                   for x, y in points]
    return shapes


def draw(panels: dict[str, list[list[float]]]) -> str:
    width = PANEL_WIDTH * max(len(panels), 3)
    shapes = [f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{HEIGHT}" '
              'font-family="sans-serif" font-size="12">',
              f'<rect width="{width}" height="{HEIGHT}" fill="white"/>',
              text(14, 24, "Requests that miss", "start", "bold")]
    for index, line in enumerate(LINES):
        x = 240 + 190 * index
        shapes += [stroke([(x, 20), (x + 30, 20)], line.colour, line.dashes, 2),
                   text(x + 36, 24, f"{line.server.title()} {line.policy}", "start")]
    for index, (title, percentages) in enumerate(panels.items()):
        shapes += [f'<g transform="translate({PANEL_WIDTH * index},0)">',
                   *panel(title, percentages), "</g>"]
    return "\n".join([*shapes, "</svg>\n"])


def main() -> None:
    parser = argparse.ArgumentParser("./dev bench plot", description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("traces", nargs="+", help=traces.TRACE_HELP)
    arguments = parser.parse_args()

    panels: dict[str, list[list[float]]] = {}
    for name in arguments.traces:
        trace, title = traces.load(name, KEYS, REQUESTS), Path(name).name.removesuffix(".trace.xz")
        panels[title] = []
        for line in LINES:
            row = [100 * replay(line.server, line.policy, trace, (size << 20) // KEY_MEMORY)[0]
                   / len(trace) for size in MEGABYTES]
            print(title, line.server, line.policy, *(f"{each:.1f}%" for each in row), flush=True)
            panels[title].append(row)
    arguments.output.write_text(draw(panels))


if __name__ == "__main__":
    main()
