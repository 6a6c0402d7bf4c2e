"""A fit as one HTML page that needs no other file.

The page has a verdict, the summary, a section for each plot, and a record of the settings. Whatever
the user has named goes through `element`, which escapes it.
"""

import base64
import io
import warnings
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

import matplotlib.style
from matplotlib.figure import Figure

from pdeflow.errors import InputError, unknown_name
from pdeflow.io.files import PathLike
from pdeflow.report.canvas import NothingToPlot, png
from pdeflow.report.sections import Section, sections_of
from pdeflow.results.cells import element
from pdeflow.results.files import make_folder, write_bytes
from pdeflow.results.fit import Fit
from pdeflow.results.summary import all_warnings, as_html

# The resolution of the plots trades their sharpness in print against the size of the page.
DPI = 180
# Journals ask for this resolution, which in a PDF or an SVG file concerns only maps and many dots.
PRINT_DPI = 300

# The formats of the figures' files. Without a date in them, the same fit gives the same files.
_METADATA: dict[str, dict[str, str | None]] = {
    "pdf": {"CreationDate": None},
    "svg": {"Date": None},
    "png": {"Software": None},
}
# Journals refuse Matplotlib's default Type 3 fonts. The salt fixes the names within an SVG file.
_STYLE_OF_FILES = {"pdf.fonttype": 42, "svg.hashsalt": "pdeflow"}

# Under this policy a browser runs no script and loads nothing, even if a name escaped its quoting.
CONTENT_SECURITY_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def write(
    fit: Fit,
    path: PathLike,
    title: str = "pdeflow fit",
    figures: str | Sequence[str] | None = None,
) -> Path:
    """Write the report of a fit as one HTML page.

    The page holds its own pictures, has no scripts, and loads nothing. This function is not
    collective, so under MPI call it on one rank.

    Args:
        fit: A result of `estimate` or `load`.
        path: The file to write or replace, whose name ends in `.html` or `.htm`. Missing folders
            are made.
        title: The heading of the page.
        figures: `"pdf"`, `"svg"` or `"png"`, or a list of them. Each figure is then also saved as a
            file, in a folder beside the page: for `run.html` it is `run-figures`.

    Returns:
        The path of the file.

    Raises:
        InputError: `fit` is not a `Fit`, the name has another ending, a format is not known, or a
            file cannot be written.

    Example:
        Write the report of a saved fit::

            pf.report.write(pf.load("run"), "run.html", title="Cooling rod")
    """
    if not isinstance(fit, Fit):
        raise InputError(f"a report is of a Fit, not {type(fit).__name__}; see pdeflow.load")
    file = Path(path).expanduser()
    # Insisting on the ending keeps a slip from overwriting a result or a data file.
    if file.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"a report's file name ends in .html, unlike {file}")
    formats = _checked_formats(figures)
    folder = figure_folder(file)
    make_folder(folder if formats else file.parent)

    style = resources.files("pdeflow.report").joinpath("style.css").read_text(encoding="utf-8")
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{CONTENT_SECURITY_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        element("title", title),
        f"<style>\n{style}</style>\n</head>\n<body>",
        element("h1", title),
        _verdict(fit),
        as_html(fit),
        *(_section(section, folder, formats) for section in sections_of(fit)),
        _provenance(fit),
        "</body>\n</html>\n",
    ]
    write_bytes(file, "\n".join(parts).encode("utf-8", "replace"))
    return file


def _verdict(fit: Fit) -> str:
    """The opening paragraph, whose colour says at a glance whether to trust the estimates."""
    warning_count = len(all_warnings(fit))
    if not fit.converged:
        return '<p class="verdict bad">No start converged, so there is no estimate.</p>'
    if warning_count == 0:
        advice = "There are no warnings."
    elif warning_count == 1:
        advice = "Read the warning below."
    else:
        advice = "Read the warnings below."
    is_unconfirmed = fit.agreeing == 1 and len(fit.starts) > 1
    grade = "doubtful" if warning_count > 0 or is_unconfirmed else "good"
    return f'<p class="verdict {grade}">{_agreement(fit)}. {advice}</p>'


def _agreement(fit: Fit) -> str:
    count = len(fit.starts)
    if fit.agreeing != 1:
        return f"{fit.agreeing} of {count} starts agree"
    text = f"Only 1 of {count} starts found this" if count > 1 else "The one start converged"
    # Starts differ only in their scalar parameters, so more cannot help a fit of fields alone.
    if fit.stderr:
        text += "; more starts may find a better minimum"
    return text


def _section(section: Section, folder: Path, formats: Sequence[str]) -> str:
    """A plot with its caption, or the reason why the fit has none. It also saves the plot."""
    images = []
    # The page looks the same whatever Matplotlib style the user has set.
    with matplotlib.style.context(["default", _STYLE_OF_FILES]), warnings.catch_warnings():
        # The font may lack the letters of a name, which the summary shows all the same.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        try:
            for number, figure in enumerate(section.figures(), 1):
                images.append(base64.b64encode(png(figure, dpi=DPI)).decode())
                stem = section.file if number == 1 else f"{section.file}-{number}"
                for ending in formats:
                    write_bytes(folder / f"{stem}.{ending}", _contents(figure, ending))
            body = element("p", section.caption)
        except NothingToPlot as error:
            _, reason = str(error).split(": ", 1)
            body = element("p", f"{reason.capitalize()}.".replace("`", ""))
    for image in images:
        body += f'<img alt="{section.heading}" src="data:image/png;base64,{image}">'
    return f"<section>{element('h2', section.heading)}{body}</section>"


def figure_folder(page: Path) -> Path:
    """The folder in which the figures of a page are saved."""
    return page.with_name(f"{page.stem}-figures")


def _checked_formats(figures: str | Sequence[str] | None) -> list[str]:
    if not isinstance(figures, str | list | tuple | None):
        raise InputError(f'figures must be a format such as "pdf", or a list, not {figures!r}')
    given = [figures] if isinstance(figures, str) else figures or []
    formats = [str(ending).lower().removeprefix(".") for ending in given]
    for ending in formats:
        if ending not in _METADATA:
            raise unknown_name("format", ending, _METADATA, "a report")
    return formats


def _contents(figure: Figure, ending: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=ending, dpi=PRINT_DPI, metadata=_METADATA[ending])
    return buffer.getvalue()


def _provenance(fit: Fit) -> str:
    """The closing section, with what it takes to repeat the fit."""
    settings = fit.settings
    start_keys = ("starts", "seed", "grid", "horizons")
    start_settings = {key: settings[key] for key in start_keys if settings[key] is not None}
    versions = [f"{name} {version}" for name, version in settings["versions"].items()]
    rows = {
        "problem": settings["file"],
        "settings": _assignments(settings["arguments"]),
        "method": f"{fit.method}: {_assignments(settings['options'])}",
        "starts": _assignments(start_settings),
        "versions": ", ".join(versions),
    }
    items = [element("dt", key) + element("dd", text) for key, text in rows.items() if text]
    return f"<section>{element('h2', 'Made from')}<dl>{''.join(items)}</dl></section>"


def _assignments(values: dict[str, object]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in values.items())
