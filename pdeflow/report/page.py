"""A fit as one HTML page that needs no other file.

The page has a verdict, the summary, a section for each plot, and a record of the settings. Whatever
the user has named goes through `element`, which escapes it.
"""

import base64
import warnings
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import matplotlib.style
from matplotlib.figure import Figure

from pdeflow.errors import InputError
from pdeflow.io.files import PathLike
from pdeflow.report.canvas import NothingToPlot, png
from pdeflow.report.observations import data_and_fit, residuals
from pdeflow.report.starts import convergence, objectives
from pdeflow.report.states import fields
from pdeflow.report.uncertainty import correlations, profiles
from pdeflow.results.files import make_folder, write_bytes
from pdeflow.results.fit import Fit
from pdeflow.results.summary import all_warnings, as_html, element

# The resolution of the plots trades their sharpness in print against the size of the page.
DPI = 180

# Under this policy a browser runs no script and loads nothing, even if a name escaped its quoting.
CONTENT_SECURITY_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Section(NamedTuple):
    """A plot on the page, with a caption that says how to read it."""

    heading: str
    plot: Callable[[Fit], Figure]
    caption: str


SECTIONS = (
    Section(
        "Data and fit",
        data_and_fit,
        "On curves, dots are data and lines join the predictions; bars are one sigma. A "
        "triangle is a limit, and points to the side on which the value lies.",
    ),
    Section(
        "Residuals",
        residuals,
        "Data less predictions, on the scale on which their noise is standard normal. Those of a "
        "good fit show no pattern, and follow the normal density.",
    ),
    Section("Fields and states", fields, "At the estimates."),
    Section(
        "Starts",
        objectives,
        "A level stretch is a minimum that several starts found. The longer the lowest one is, "
        "the less likely is a better minimum.",
    ),
    Section("Convergence", convergence, "The objective along each start."),
    Section(
        "Correlations",
        correlations,
        "Near 1 or -1, the data determine a combination of two parameters better than either.",
    ),
    Section(
        "Profiles",
        profiles,
        "Twice the log-likelihood that is lost with one parameter held and the others fitted. The "
        "interval ends at the dashed line. Where the dotted parabola differs, the standard error "
        "misleads.",
    ),
)


def write(fit: Fit, path: PathLike, title: str = "pdeflow fit") -> Path:
    """Write the report of a fit as one HTML page.

    The page holds its own pictures, has no scripts, and loads nothing. This function is not
    collective, so under MPI call it on one rank.

    Args:
        fit: A result of `estimate` or `load`.
        path: The file to write or replace, whose name ends in `.html` or `.htm`. Missing folders
            are made.
        title: The heading of the page.

    Returns:
        The path of the file.

    Raises:
        InputError: `fit` is not a `Fit`, the name has another ending, or the file cannot be
            written.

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
        *(_section(fit, section) for section in SECTIONS),
        _provenance(fit),
        "</body>\n</html>\n",
    ]
    make_folder(file.parent)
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


def _section(fit: Fit, section: Section) -> str:
    """A plot with its caption, or the reason why the fit has none."""
    try:
        # The page looks the same whatever Matplotlib style the user has set.
        with matplotlib.style.context("default"), warnings.catch_warnings():
            # The font may lack the letters of a name, which the summary shows all the same.
            warnings.filterwarnings("ignore", "Glyph .* missing")
            image = base64.b64encode(png(section.plot(fit), dpi=DPI)).decode()
    except NothingToPlot as error:
        _, reason = str(error).split(": ", 1)
        body = element("p", f"{reason.capitalize()}.".replace("`", ""))
    else:
        body = element("p", section.caption)
        body += f'<img alt="{section.heading}" src="data:image/png;base64,{image}">'
    return f"<section>{element('h2', section.heading)}{body}</section>"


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
