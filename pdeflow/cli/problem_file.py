"""Finds, loads and runs the file that defines a problem."""

import ast
import inspect
import runpy
import sys
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import chdir, contextmanager
from functools import wraps
from pathlib import Path
from typing import Any

from pdeflow.cli.arguments import keyword_arguments
from pdeflow.errors import InputError, SolveError, unknown_name


def examples() -> dict[str, Path]:
    """The file of each example, by its name."""
    files = sorted((Path(__file__).parents[1] / "examples").glob("[a-z]*.py"))
    return dict(sorted((file.stem.replace("_", "-"), file) for file in files))


def summary_of(file: Path) -> str:
    """The first line of a file's docstring."""
    return (ast.get_docstring(ast.parse(file.read_bytes())) or "").partition("\n")[0]


def find(name: str) -> Path:
    """The problem file at a path, or else that of the example with this name."""
    if Path(name).is_file():
        return Path(name)
    if name not in examples():
        own = [f"{name}.py"] if Path(f"{name}.py").is_file() else []
        raise unknown_name("problem file or example", name, [*own, *examples()])
    return examples()[name]


class ProblemFile:
    """A loaded problem file, with the settings from the command line.

    Attributes:
        function: The file's `problem`, with its mistakes turned into bad input.
        method, starts, grid, horizons: The file's METHOD, STARTS, GRID and HORIZONS.
    """

    def __init__(
        self,
        path: Path,
        pairs: Sequence[str],
        name: str = "problem",
        recorded: Mapping[str, Any] | None = None,
    ) -> None:
        self._path = path.resolve()
        self._is_example = self._path in examples().values()
        if not self._is_example:
            sys.path.insert(0, str(self._path.parent))  # as for a script, to import its neighbours
        with self._blamed():
            names = runpy.run_path(str(self._path), run_name="pdeflow_problem")
        function = names.get(name)
        if not callable(function):
            raise InputError(f"{path} must define a function {name}(comm) that returns a Problem")
        first = next(iter(inspect.signature(function).parameters.values()), None)
        if first and isinstance(first.default, str | float | int | Path):
            raise InputError(f"{path}: the first argument of {name}() must be the communicator")
        # JSON has kept a Path as text, which its annotation turns back.
        texts = [
            f"{key}={value}" for key, value in (recorded or {}).items() if isinstance(value, str)
        ]
        given = keyword_arguments([*texts, *pairs], function, "setting", skip=1)
        self.settings = {**(recorded or {}), **given}
        try:
            inspect.signature(function).bind(None, **self.settings)
        except TypeError as error:
            raise InputError(
                f"{path}: problem() takes the communicator and then what --set gives, but: {error}"
            ) from None
        self.method, self.starts = names.get("METHOD"), names.get("STARTS", 1)
        self.grid, self.horizons = names.get("GRID"), names.get("HORIZONS")

        @wraps(function)
        def guarded(*arguments: object, **settings: object) -> Any:
            with self._blamed():
                return function(*arguments, **settings)

        self.function = guarded

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        """Report an error in the user's code by its line, without a traceback."""
        try:
            yield
        except SolveError:
            raise
        except SyntaxError as error:
            raise InputError(f"{error.filename}, line {error.lineno}: {error.msg}") from None
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == str(self._path)]
            place = f"{self._path.name}, line {lines[-1]}" if lines else self._path.name
            if isinstance(error, InputError):
                where = "" if self._is_example else f" (at {place})"
                raise InputError(f"{error}{where}") from error
            cause = " ".join(str(error).split())[:300]
            raise InputError(f"{place}: {type(error).__name__}: {cause}") from error


@contextmanager
def as_recorded(
    settings: Mapping[str, Any], instead: str | None, pairs: Sequence[str]
) -> Iterator[ProblemFile]:
    """The problem file of a saved fit, in the working folder that the fit had.

    With another file or other settings, paths are meant from here.
    """
    if instead is None and settings["file"] is None:
        raise InputError(
            "this fit was not made from a problem file; name one with --problem, or call "
            "pdeflow.profile(problem, fit) from Python"
        )
    path = find(instead) if instead else Path(settings["file"])
    if not path.is_file() and path.parts[-3:-1] == ("pdeflow", "examples"):
        path = find(path.stem.replace("_", "-"))
    if not path.is_file():
        raise InputError(f"the fit's problem file {path} is gone; name it with --problem")
    folder = Path("." if instead or pairs else settings["working_folder"])
    with chdir(folder if folder.is_dir() else "."):
        yield ProblemFile(path, pairs, settings.get("function", "problem"), settings["arguments"])
