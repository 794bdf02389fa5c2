"""Makes docs/viewer.svg from the real viewer. Needs tmux.

    python3 docs/picture.py target/release/baseview
"""

import re
import subprocess
import sys
import tempfile
import time
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, replace
from html import escape
from pathlib import Path

DOCS = Path(__file__).parent
COLUMNS, ROWS = 118, 25
CELL_WIDTH, CELL_HEIGHT, MARGIN = 8.4, 18, 12
BACKGROUND, FOREGROUND = "#1b1e24", "#d7dae0"
PALETTE = {1: "#f2777a", 2: "#99cc99", 3: "#ffcc66", 5: "#cc99cc", 6: "#66cccc"}


@dataclass(frozen=True)
class Pen:
    colour: str = FOREGROUND
    bold: bool = False
    dim: bool = False
    reverse: bool = False

    def after(self, codes: list[int]) -> "Pen":
        """Applies the parameters of one SGR escape sequence."""
        match codes:
            case []:
                return self
            case [38, 5, index, *rest]:
                return replace(self, colour=PALETTE.get(index, FOREGROUND)).after(rest)
        code = codes[0]
        changes = {0: Pen(), 1: replace(self, bold=True), 2: replace(self, dim=True), 7: replace(self, reverse=True)}
        coloured = replace(self, colour=PALETTE.get(code - 30, FOREGROUND))
        return changes.get(code, coloured if 30 <= code <= 39 else self).after(codes[1:])


def screen(binary: str) -> str:
    """The lossy sample, at its first violation, with a load value selected."""
    with tempfile.TemporaryDirectory() as folder:

        def tmux(*arguments: str) -> str:
            command = ["tmux", "-u", "-S", f"{folder}/socket", "-f", "/dev/null", *arguments]
            return subprocess.run(command, check=True, capture_output=True, encoding="utf-8").stdout

        sample = str(DOCS.parent / "captures/base-lossy.pcap")
        tmux("new-session", "-d", "-x", str(COLUMNS), "-y", str(ROWS), "env", "-u", "NO_COLOR", binary, sample)
        try:
            for keys in ([], ["v", "Tab", *"jjjjjjjj", "BTab"]):
                tmux("send-keys", *keys)
                time.sleep(1)
            return tmux("capture-pane", "-p", "-e", "-N")
        finally:
            tmux("kill-server")


def shapes(text: str) -> Iterator[str]:
    pen = Pen()
    for row, line in enumerate(text.splitlines()):
        column, y = 0, MARGIN + row * CELL_HEIGHT
        for codes, run in re.findall(r"\x1b\[([\d;]*)m|([^\x1b]+)", line):
            if not run:
                pen = pen.after([int(code or 0) for code in codes.split(";")])
                continue
            # Each character gets its own position, so that any monospace font lines up.
            start, places = column, []
            for character in run:
                places.append(f"{MARGIN + column * CELL_WIDTH:.1f}")
                column += 2 if unicodedata.east_asian_width(character) in "WF" else 1
            if pen.reverse:
                width = (column - start) * CELL_WIDTH
                yield f'<rect x="{places[0]}" y="{y}" width="{width:.1f}" height="{CELL_HEIGHT}" fill="{pen.colour}"/>'
            visible = [(place, character) for place, character in zip(places, run) if character != " "]
            style = (' font-weight="bold"' if pen.bold else "") + (' opacity=".6"' if pen.dim else "")
            if visible:
                spans = "".join(f'<tspan x="{place}">{escape(character)}</tspan>' for place, character in visible)
                yield f'<text y="{y + 14}" fill="{BACKGROUND if pen.reverse else pen.colour}"{style}>{spans}</text>'


def main() -> None:
    width, height = round(COLUMNS * CELL_WIDTH) + 2 * MARGIN, ROWS * CELL_HEIGHT + 2 * MARGIN
    font = 'font-family="DejaVu Sans Mono, Menlo, Consolas, monospace" font-size="14"'
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" {font}>',
        f'<rect width="{width}" height="{height}" rx="6" fill="{BACKGROUND}"/>',
        *shapes(screen(str(Path(sys.argv[1]).resolve()))),
        "</svg>\n",
    ]
    (DOCS / "viewer.svg").write_text("\n".join(lines), encoding="utf-8")


if __name__ == "__main__":
    main()
