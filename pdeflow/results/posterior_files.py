"""The posteriors in a result folder.

    posterior/posterior.npz       the last result of `sample`
    posterior/draws.csv           its draws, and
    posterior/summary.csv         its summary, for other programs
    posterior/chains-KEY/         the chains for one seed and one choice of settings
    posterior/outdated/           the first three, of the estimates before further starts
    laplace/laplace.npz           the last result of `laplace_approximation`
    laplace/eigenvalues.csv       its spectrum
    laplace/NAME_std.pvd          the standard deviation of a field, for ParaView

Each archive records the estimates that it belongs to, and counts for nothing beside others.
"""

import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pdeflow.errors import InputError
from pdeflow.io.field_values import FieldValues
from pdeflow.results.files import Tables, read_document, reading, write_bytes, write_document
from pdeflow.results.fit import Fit, identity_of
from pdeflow.results.laplace import LaplaceResult
from pdeflow.results.posterior import Posterior, draws_as_csv, summary_as_csv

POSTERIOR = "posterior"
LAPLACE = "laplace"

_POSTERIOR_ARCHIVE = f"{POSTERIOR}/posterior.npz"
_DRAWS = f"{POSTERIOR}/draws.csv"
_SUMMARY = f"{POSTERIOR}/summary.csv"
_OUTDATED = f"{POSTERIOR}/outdated"
_LAPLACE_ARCHIVE = f"{LAPLACE}/laplace.npz"

# The numbers of the tables in an archive. The curves of a posterior come after its statistics,
# and the pictures of a Laplace approximation after its arrays.
_ARRAYS = 0
_STATISTICS = 1


def without_posteriors(fit: Fit) -> Fit:
    """The fit as a posterior refers to it, so that the two form no cycle."""
    return replace(fit, posterior=None, laplace=None)


def save_posterior(posterior: Posterior, folder: Path) -> None:
    """Write a posterior beside its fit, unless it would spoil a finished one. Not collective."""
    if posterior.unfinished:
        with suppress(InputError):
            earlier = read_posterior(folder, posterior.fit)
            if earlier is not None and not earlier.unfinished:
                return
    document = {
        "fit": identity_of(posterior.fit),
        "settings": posterior.settings,
        "seconds": posterior.seconds,
        "unfinished": posterior.unfinished,
        "warnings": posterior.warnings,
    }
    # The user's names are not fit to be the keys of an archive.
    draws = {str(number): array for number, array in enumerate(posterior.draws.values())}
    tables = dict(enumerate([draws, posterior.statistics, *posterior.curves]))
    write_document(folder / _POSTERIOR_ARCHIVE, document, tables)
    # A spreadsheet needs the byte-order mark to see UTF-8.
    write_bytes(folder / _DRAWS, draws_as_csv(posterior).encode("utf-8-sig", "replace"))
    write_bytes(folder / _SUMMARY, summary_as_csv(posterior).encode("utf-8-sig", "replace"))


def read_posterior(folder: Path, fit: Fit) -> Posterior | None:
    """The posterior that is saved beside a fit, if there is one of these estimates."""
    file = folder / _POSTERIOR_ARCHIVE
    with reading(file):
        saved = _archive_of(file, fit)
        if saved is None:
            return None
        document, tables = saved
        numbers = range(_STATISTICS + 1, _STATISTICS + 1 + len(fit.observations))
        return Posterior(
            fit=without_posteriors(fit),
            draws={name: tables[_ARRAYS][str(number)] for number, name in enumerate(fit.stderr)},
            statistics=tables[_STATISTICS],
            curves=[tables.get(number, {}) for number in numbers],
            settings=document["settings"],
            seconds=document["seconds"],
            unfinished=document["unfinished"],
            warnings=document["warnings"],
        )


def save_laplace(laplace: LaplaceResult, folder: Path) -> None:
    """Write a Laplace approximation beside its fit, less the files for ParaView. Not collective."""
    document = {
        "fit": identity_of(laplace.fit),
        "sampling_error": laplace.sampling_error,
        "warnings": laplace.warnings,
    }
    arrays = {"eigenvalues": laplace.eigenvalues}
    for number, std in enumerate(laplace.std.values()):
        arrays[f"std{number}"] = std.values if isinstance(std, FieldValues) else std
    write_document(
        folder / _LAPLACE_ARCHIVE, document, dict(enumerate([arrays, *laplace.pictures]))
    )
    lines = ["eigenvalue", *map(repr, laplace.eigenvalues.tolist()), ""]
    write_bytes(folder / LAPLACE / "eigenvalues.csv", "\n".join(lines).encode())


def read_laplace(folder: Path, fit: Fit) -> LaplaceResult | None:
    """The Laplace approximation that is saved beside a fit, if there is one of these estimates."""
    file = folder / _LAPLACE_ARCHIVE
    with reading(file):
        saved = _archive_of(file, fit)
        if saved is None:
            return None
        document, tables = saved
        arrays = tables.pop(_ARRAYS)
        std: dict[str, Any] = {}
        for number, (name, value) in enumerate(fit.values.items()):
            array = arrays[f"std{number}"]
            if isinstance(value, FieldValues):
                std[name] = FieldValues(value.points, array)
            else:
                std[name] = array if np.ndim(value) else float(array)
        return LaplaceResult(
            fit=without_posteriors(fit),
            eigenvalues=arrays["eigenvalues"],
            std=std,
            sampling_error=document["sampling_error"],
            pictures=list(tables.values()),
            warnings=document["warnings"],
        )


def _archive_of(file: Path, fit: Fit) -> tuple[Any, Tables] | None:
    """The contents of an archive, if it exists and belongs to a fit's estimates."""
    if not file.exists():
        return None
    document, tables = read_document(file)
    return (document, tables) if document["fit"] == identity_of(fit) else None


def withdraw_outdated(folder: Path, fit: Fit) -> None:
    """Remove what other programs would take for this fit's, but is of earlier estimates.

    Draws take long, so they are only set aside, and their chains stay.
    """
    if (folder / _POSTERIOR_ARCHIVE).exists() and fit.posterior is None:
        (folder / _OUTDATED).mkdir(exist_ok=True)
        for file in (folder / name for name in (_DRAWS, _SUMMARY, _POSTERIOR_ARCHIVE)):
            with suppress(FileNotFoundError):
                file.replace(folder / _OUTDATED / file.name)
    if (folder / _LAPLACE_ARCHIVE).exists() and fit.laplace is None:
        shutil.rmtree(folder / LAPLACE, ignore_errors=True)
