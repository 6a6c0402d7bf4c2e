"""What all plots share: a grid of panels, colours, legends and plain text.

A plot lists its panels, each a function that draws on one `Axes`, and `figure_of` lays them out.
Panels are functions so that they can be counted, and the grid chosen, before anything is drawn.
"""

import io
import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pdeflow.errors import InputError, whole_number
from pdeflow.results.layout import evenly_spread

type Panel = Callable[[Axes], None]

# Okabe and Ito's colours, which most colour-blind readers tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE = COLOURS[0]
VERMILION = COLOURS[1]
SKY_BLUE = COLOURS[5]
GREY = "#777777"
# The marker and the line of each round through the colours. Triangles stand for censored data.
_ROUNDS = (("o", "-"), ("s", "--"))
MAX_STYLES = len(COLOURS) * len(_ROUNDS)

# In points and inches, for a page that is printed on A4 or Letter.
FONT_SIZE = 8
# For the names of experiments, of which a panel may have many.
SMALL_FONT_SIZE = 6
FIGURE_WIDTH = 7.5
# The height of a row by the number of columns: narrower panels are also lower.
ROW_HEIGHTS = {1: 3.0, 2: 2.5, 3: 2.0, 4: 1.6}

# This many panels fill a printed page.
MAX_PANELS = 24
# And this many do if each needs half its width, to name its experiments.
MAX_WIDE_PANELS = 10
# Among more panels, the same label on every axis would crowd out the plots.
MAX_FULLY_LABELLED = 6
# Up to this many curves have distinct colours, so each needs its entry in a legend.
MAX_LEGEND_ENTRIES = len(COLOURS)
# More curves are coloured along a gradient, which a few entries explain.
GRADIENT_LEGEND_ENTRIES = 4
# A longer name would run into the next panel.
MAX_NAME_LENGTH = 40
# This many letters of the titles fit across a figure.
TITLE_LENGTH = 96
# And this many of a vertical axis's label fit into an inch of its row, which has a title too.
LETTERS_PER_INCH = 12
# A legend under a whole figure has as many columns as hold this many letters.
LEGEND_LENGTH = 140
# The line before an entry and the gap after it are as wide as this many letters.
LETTERS_OF_A_HANDLE = 8

NAMED_AXIS = "experiments"
"""The `gid` of an axis whose ticks are names, which have a size of their own."""


class NothingToPlot(InputError):
    """The fit lacks what a plot shows. The message is "there is nothing to plot: REASON"."""


class _NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot has not been imported."""

    def _repr_png_(self) -> bytes:
        return png(self, dpi=110)


def png(figure: Figure, dpi: int) -> bytes:
    """The contents of a PNG file of the figure, without Matplotlib's version in them."""
    buffer = io.BytesIO()
    with _laid_out(figure, dpi):
        figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


@contextmanager
def _laid_out(figure: Figure, dpi: int) -> Iterator[None]:
    """Lay a figure out and hold it so, since `savefig` would draw it all once more to do that."""
    engine = figure.get_layout_engine()
    own_dpi = figure.dpi
    try:
        figure.set_dpi(dpi)  # the sizes of texts are rounded to pixels
        if engine is not None:
            engine.execute(figure)
        figure.set_layout_engine(None)
        yield
    finally:
        figure.set_layout_engine(engine)
        figure.set_dpi(own_dpi)


def plain(text: str) -> str:
    """A user's text on one short line, and escaped so that Matplotlib reads no formula in it."""
    line = " ".join(text.split())
    if len(line) > MAX_NAME_LENGTH:
        line = f"{line[: MAX_NAME_LENGTH - 1]}…"
    return line.replace("$", r"\$")


def figure_of(
    panels: Sequence[Panel],
    if_empty: str,
    columns: int | None = None,
    row_height: float | None = None,
    page: int = 1,
    is_wide: bool = False,
) -> Figure:
    """Draw panels in a grid, row by row.

    Args:
        panels: The panels, of which a page has `MAX_PANELS`.
        if_empty: The reason to give if there are no panels.
        columns: The number of columns. By default it suits the number of panels.
        row_height: In inches. By default it suits the number of columns.
        page: The page to draw, counted from 1.
        is_wide: Whether the panels need at least half the width. A page then has fewer.

    Raises:
        NothingToPlot: There are no panels, or none on that page.
    """
    if not panels:
        raise NothingToPlot(f"there is nothing to plot: {if_empty}")
    page_size = MAX_WIDE_PANELS if is_wide else MAX_PANELS
    first = page_size * (whole_number("page", page, least=1) - 1)
    shown = panels[first : first + page_size]
    if not shown:
        last = math.ceil(len(panels) / page_size)
        raise NothingToPlot(f"there is nothing to plot: the last page is {last}, not {page}")
    if is_wide and len(panels) > 2:
        columns = 2
        # Two columns of the usual height would overfill a full page.
        row_height = ROW_HEIGHTS[2 if len(panels) <= MAX_WIDE_PANELS - columns else 3]
    if columns is None:
        columns = _column_count(len(panels))
    if row_height is None:
        row_height = ROW_HEIGHTS[columns]
    rows = math.ceil(len(shown) / columns)

    figure = _NotebookFigure((FIGURE_WIDTH, rows * row_height), layout="constrained")
    for number, panel in enumerate(shown, 1):
        axes = figure.add_subplot(rows, columns, number)
        axes.spines[["top", "right"]].set_visible(False)
        axes.ticklabel_format(scilimits=(-3, 5))
        panel(axes)
    for axes in figure.axes:
        _style_text(axes, columns)
    for axes in figure.axes[: len(shown)]:
        axes.set_ylabel(_wrapped(axes.get_ylabel(), round(LETTERS_PER_INCH * row_height)))
    if len(panels) > MAX_FULLY_LABELLED:
        _drop_repeated_labels(figure.axes[: len(shown)], columns)
    if len(panels) > len(shown):
        figure.suptitle(
            f"panels {first + 1} to {first + len(shown)} of {len(panels)}", size=FONT_SIZE
        )
    return figure


def _column_count(panel_count: int) -> int:
    if panel_count == 1:
        return 1
    if panel_count in (2, 4):
        return 2
    return 3 if panel_count <= 12 else 4


def _drop_repeated_labels(panels: Sequence[Axes], columns: int) -> None:
    """Leave out the label of an axis if the panel to the left, or the one below, has the same."""
    xlabels = [axes.get_xlabel() for axes in panels]
    ylabels = [axes.get_ylabel() for axes in panels]
    for index, axes in enumerate(panels):
        if index % columns and ylabels[index] == ylabels[index - 1]:
            axes.set_ylabel("")
        if index + columns < len(panels) and xlabels[index] == xlabels[index + columns]:
            axes.set_xlabel("")


def _style_text(axes: Axes, columns: int) -> None:
    """Size the text, and keep the user's names from TeX even if their Matplotlib style uses it."""
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_gid() != NAMED_AXIS:
            axis.set_tick_params(which="both", labelsize=FONT_SIZE)
        axis.label.set(size=FONT_SIZE, usetex=False)
        axis.get_offset_text().set_fontsize(FONT_SIZE)
    title = _wrapped(axes.get_title(), TITLE_LENGTH // columns)
    axes.title.set(text=title, size=FONT_SIZE + (columns < 3), usetex=False)


def _wrapped(text: str, length: int) -> str:
    """A long text in several lines, so that it does not run into the next panel."""
    return "\n".join(textwrap.wrap(text, length, break_long_words=False))


def palette(count: int) -> list[Any]:
    """A colour for each of `count` curves: distinct ones for a few, and a gradient for many."""
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    # The last tenth of viridis is a yellow that is hard to see on white.
    return list(colormaps["viridis"](np.linspace(0, 0.9, count)))


class Style(NamedTuple):
    """How the dots and the line of one series look."""

    colour: Any
    marker: str = "o"
    line: Any = "-"


def distinct_style(index: int) -> Style:
    """One of `MAX_STYLES` styles that a reader can tell apart."""
    round_number, colour = divmod(index, len(COLOURS))
    return Style(COLOURS[colour], *_ROUNDS[round_number])


def legend_beside(axes: Axes, entries: Sequence[tuple[str, Style]]) -> None:
    """Name every series, to the right of the panel, where the names hide no data."""
    handles = [
        Line2D([], [], color=colour, marker=marker, linestyle=line, markersize=3, linewidth=1)
        for _, (colour, marker, line) in entries
    ]
    key = axes.legend(
        handles,
        [label for label, _ in entries],
        loc="upper left",
        bbox_to_anchor=(1, 1),
        fontsize=SMALL_FONT_SIZE,
        frameon=False,
        borderaxespad=0,
        labelspacing=0.2,
        handletextpad=0.4,
    )
    for text in key.get_texts():
        text.set_usetex(False)


def legend(axes: Axes) -> None:
    """Name the curves that have labels, or only some of them if they are many."""
    handles, labels = axes.get_legend_handles_labels()
    if not handles:
        return
    if len(handles) > MAX_LEGEND_ENTRIES:
        handles = evenly_spread(handles, GRADIENT_LEGEND_ENTRIES)
        labels = evenly_spread(labels, GRADIENT_LEGEND_ENTRIES)
    key = axes.legend(handles, labels, fontsize=FONT_SIZE - 1, framealpha=0.7, handlelength=1.2)
    for text in key.get_texts():
        text.set_usetex(False)


def share_legend(figure: Figure) -> None:
    """If many panels all have the same legend, which would hide their curves, put one below."""
    keyed = [axes for axes in figure.axes if axes.get_legend() is not None]
    if len(keyed) <= MAX_FULLY_LABELLED:
        return
    handles, labels = keyed[0].get_legend_handles_labels()
    if any(axes.get_legend_handles_labels()[1] != labels for axes in keyed):
        return
    for axes in keyed:
        axes.legend().remove()
    width = max(map(len, labels)) + LETTERS_OF_A_HANDLE
    key = figure.legend(
        handles,
        labels,
        loc="outside lower center",
        ncols=LEGEND_LENGTH // width,
        fontsize=SMALL_FONT_SIZE,
        frameon=False,
    )
    for text in key.get_texts():
        text.set_usetex(False)
