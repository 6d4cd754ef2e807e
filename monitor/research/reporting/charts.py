"""Charts in one house style, as inline SVG for a report or as an image file.

    def draw(figure):
        axes = figure.subplots()
        axes.plot(dates, closes, label=symbol)
        date_axis(axes)
        legend(axes)

    chart = Chart("Price", draw, caption="Raw closes.")

Lines differ by dash as well as colour. Text is never read as mathtext.
"""

import io
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal

import matplotlib.style
from matplotlib import dates, font_manager, rcsetup
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from monitor.errors import InputError

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
INK, GREY, PALE = "#1f2933", "#616e7c", "#e4e7eb"
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY)
DASHES = ("-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)))
MARKERS = ("o", "s", "^", "D", "v", "P")
IMAGE_FORMATS = ("png", "svg", "pdf")
WIDTH_INCHES = 9.0

_CHINESE_FONTS = ("Noto Sans CJK SC", "PingFang SC", "Microsoft YaHei", "WenQuanYi Micro Hei", "SimHei")
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))


@dataclass(frozen=True)
class Chart:
    """`draw` is given an empty figure when the chart is needed. The same drawing gives the same bytes."""

    title: str
    draw: Callable[[Figure], None]
    caption: str = ""
    height_inches: float = 3.4

    def svg(self, name: str = "chart") -> str:
        """An `<svg>` element whose ids all start with `name`, so that many can share a page."""
        text = self._render("svg", titled=False).decode()

        def rename(tag: re.Match[str]) -> str:
            return re.sub(r'( id="|href="#|url\(#)', rf"\g<1>{name}-", tag[0])

        return re.sub(r"<[^>]+>", rename, text[text.index("<svg") :])

    def save(self, path: Path) -> None:
        """Write a PNG, SVG or PDF, by the file's ending, with the title on it."""
        image = self._render(image_format(path), titled=True)
        try:
            path.write_bytes(image)
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror}") from None

    def _render(self, kind: str, titled: bool) -> bytes:
        with matplotlib.style.context(["default", _style()]), warnings.catch_warnings():
            if kind == "svg":
                # SVG keeps text as text, and the reader's browser finds a font for it.
                warnings.filterwarnings("ignore", "Glyph .* missing from")
            figure = Figure(figsize=(WIDTH_INCHES, self.height_inches), layout="constrained")
            self.draw(figure)
            if titled:
                figure.suptitle(self.title, x=0.01, ha="left", fontsize=12)
            out = io.BytesIO()
            if kind == "svg":
                # `savefig` would draw it twice.
                FigureCanvasSVG(figure).print_svg(out, metadata=_NO_METADATA)  # type: ignore[no-untyped-call]
            else:
                figure.savefig(out, format=kind, dpi=150)
            return out.getvalue()


def image_format(path: Path) -> str:
    if (kind := path.suffix.lower().removeprefix(".")) not in IMAGE_FORMATS:
        raise InputError(f"{path}: a chart's file name ends in .png, .svg or .pdf")
    return kind


def legend(axes: Axes, columns: int = 4) -> None:
    """A legend above the plot, where it hides no data."""
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, borderaxespad=0.2)


def date_axis(axes: Axes) -> None:
    ticks: Any = dates
    locator = ticks.AutoDateLocator(minticks=3, maxticks=8)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ticks.ConciseDateFormatter(locator))


def percent_axis(axes: Axes, which: Literal["x", "y"] = "y") -> None:
    """Show 1.3 as 130%."""
    getattr(axes, f"{which}axis").set_major_formatter(lambda value, _: f"{round(value * 100, 6) + 0:g}%")


@cache
def _style() -> dict[str, Any]:
    installed = {font.name for font in font_manager.fontManager.ttflist}
    return {
        "font.family": ["DejaVu Sans", *(name for name in _CHINESE_FONTS if name in installed), "sans-serif"],
        "font.size": 9,
        "text.parse_math": False,
        "text.color": INK,
        "svg.fonttype": "none",
        "svg.hashsalt": "margin-monitor",
        "axes.prop_cycle": rcsetup.cycler(color=COLOURS, linestyle=DASHES),
        "axes.edgecolor": GREY,
        "axes.labelcolor": INK,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.grid": True,
        "axes.axisbelow": True,
        "axes.titlelocation": "left",
        "axes.titlesize": 10,
        "axes.formatter.useoffset": False,
        "grid.color": PALE,
        "xtick.color": GREY,
        "ytick.color": GREY,
        "lines.linewidth": 1.5,
        "hatch.linewidth": 0.6,
        "legend.frameon": False,
    }
