"""Draws the output of `./dev bench speed shoal VALKEY floor redis --json` as bars in an SVG file.

Bars are multiples of the last server named.
"""

import argparse
import json
from pathlib import Path

from bench.harness import Rows
from bench.plot import text

# Mid-tones, which stand out from white and from black: the picture has no background.
INK = "#7a838d"
LOOKS = {"shoal": ("Shoal", "#1f8fdd"), "redis": ("Redis", "#d55e00"),
         "valkey": ("Valkey", "#a070d0"), "floor": ("Floor (stores nothing)", "#98a0a8")}
HEADLINES = "get,get-p32,set-p32,mget10-p4,lmove-p32,script-p32"
WIDTH, LEFT, LONGEST, BAR, GAP = 720, 110, 405, 16, 14


def look(server: str) -> tuple[str, str]:
    return LOOKS.get(Path(server).name.removesuffix("-server"), (server, "#009e73"))


def draw(rows: Rows, title: str) -> str:
    ratios = {name: {server: value / list(row.values())[-1] for server, value in row.items()}
              for name, row in rows.items()}
    unit = LONGEST / max(max(row.values()) for row in ratios.values())
    shapes, y = [text(0, 16, title, "start", "bold")], 34
    for name, row in ratios.items():
        shapes.append(text(LEFT - 10, y + len(row) * BAR / 2 + 4, name, "end", "bold"))
        for server, ratio in row.items():
            label, colour = look(server)
            shapes += [f'<rect x="{LEFT}" y="{y + 1}" width="{ratio * unit:.1f}" '
                       f'height="{BAR - 2}" rx="2" fill="{colour}"/>',
                       text(LEFT + ratio * unit + 6, y + BAR - 4, f"{ratio:.1f}× {label}", "start",
                            "bold" if label == "Shoal" else "normal")]
            y += BAR
        y += GAP
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{y}" '
                      f'viewBox="0 0 {WIDTH} {y}" font-family="sans-serif" font-size="13" '
                      f'fill="{INK}">', *shapes, "</svg>\n"])


def main() -> None:
    parser = argparse.ArgumentParser("./dev bench chart", description=__doc__)
    parser.add_argument("json", type=Path)
    parser.add_argument("svg", type=Path)
    parser.add_argument("--only", default=HEADLINES, help="rows (default: %(default)s)")
    parser.add_argument("--title", default="Requests for each CPU-second, as multiples of Redis")
    arguments = parser.parse_args()
    try:
        rows = json.loads(arguments.json.read_bytes())
        chosen = {name: rows[name] for name in arguments.only.split(",")}
        arguments.svg.write_text(draw(chosen, arguments.title), encoding="utf-8")
    except KeyError as error:
        parser.error(f"{arguments.json} has no row {error}: choose rows with --only")
    except (OSError, ValueError) as error:
        parser.error(f"cannot draw {arguments.json}: {error}")


if __name__ == "__main__":
    main()
