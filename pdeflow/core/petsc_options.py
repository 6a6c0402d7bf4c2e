"""PETSc options that belong to one solver.

PETSc has a single options database for the whole process. An option left in it would reach every
other solver with the same prefix, so a solver's defaults are entered only while it needs them.
What the database holds already, as from the command line, overrides them.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from mpi4py import MPI

from petsc4py import PETSc

from pdeflow.errors import InputError


@dataclass(frozen=True)
class SolverOptions:
    """A prefix in PETSc's options database, and the values to use where it has none.

    Attributes:
        prefix: The solver's options prefix.
        defaults: Values by the name of the option, without the prefix.
        read: The names of the defaults that PETSc has asked for on this rank. The set is shared
            with all options that were derived from these by `with_defaults`.
    """

    prefix: str
    defaults: Mapping[str, object] = field(default_factory=dict)
    read: set[str] = field(default_factory=set, compare=False)

    def __contains__(self, name: str) -> bool:
        """Return whether an option has a value, among the defaults or in the database."""
        return name in self.defaults or PETSc.Options(self.prefix).hasName(name)

    def given(self) -> dict[str, str]:
        """Return what the database holds under the prefix, by full name."""
        database = PETSc.Options().getAll()
        return {name: value for name, value in database.items() if name.startswith(self.prefix)}

    def values_of(self, name: str) -> set[str]:
        """Return the values that an option has for the solver, and for any that it contains."""
        in_force = {self.prefix + key: value for key, value in self.defaults.items()} | self.given()
        return {str(value) for key, value in in_force.items() if key.endswith(name)}

    def with_defaults(self, **defaults: object) -> "SolverOptions":
        """Return these options with further defaults, which yield to the present ones."""
        merged = {**defaults, **self.defaults}
        return SolverOptions(self.prefix, merged, self.read)

    def unread(self, comm: MPI.Comm) -> list[str]:
        """Return the names of the defaults that no rank has asked for so far. Collective."""
        read_anywhere = set().union(*comm.allgather(self.read))
        return [name for name in self.defaults if name not in read_anywhere]

    @contextmanager
    def active(self) -> Iterator[None]:
        """Keep the defaults in the database for the length of a `with` block.

        Raises:
            InputError: In place of any PETSc error in the block.
        """
        database = PETSc.Options(self.prefix)
        added = [name for name in self.defaults if not database.hasName(name)]
        for name in added:
            database[name] = self.defaults[name]
        try:
            yield
        except PETSc.Error as error:
            reason = _innermost_message(error)
            raise InputError(f"PETSc refuses the options under {self.prefix}: {reason}") from error
        finally:
            # PETSc forgets that an option was used once it is deleted.
            self._record_reads()
            for name in added:
                database.delValue(name)

    def configure(self, solver: PETSc.Object) -> None:
        """Give a KSP, SNES or TS this prefix and these options."""
        solver.setOptionsPrefix(self.prefix)
        with self.active():
            solver.setFromOptions()

    def _record_reads(self) -> None:
        """Add to `read` the defaults that PETSc has asked for."""
        # `Options.used` ignores the prefix of its own object, so it is given full names.
        database = PETSc.Options()
        for name in self.defaults:
            if database.used(self.prefix + name.lstrip("-")):
                self.read.add(name)


def option_table(given: Mapping[str, object] | None) -> dict[str, object]:
    """Check a user's `petsc_options` and return a copy, which is empty for None."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"petsc_options must be a dict by option name, not {given!r}")
    return dict(given)


def ineffective(names: Sequence[str]) -> str:
    """Return the caution for entries of `petsc_options` that no solver has read."""
    listed = ", ".join(repr(name) for name in names)
    return (
        f"petsc_options has {listed}, which had no effect: the name is "
        "misspelt, or belongs to a solver that is not in use"
    )


def reason_name(reasons: type, code: int) -> str:
    """Put one of PETSc's convergence codes into words, such as "max it" for DIVERGED_MAX_IT.

    Args:
        reasons: The class that lists the codes, such as `PETSc.KSP.ConvergedReason`.
        code: The code. If the class has no name for it, the result is its digits.
    """
    for name, value in vars(reasons).items():
        if name.isupper() and value == code:
            return name.lower().removeprefix("diverged_").replace("_", " ")
    return str(code)


def _innermost_message(error: PETSc.Error) -> str:
    """Return the end of PETSc's traceback, which gives the cause, without the "[rank] " marks."""
    last_lines = str(error).splitlines()[-2:]
    return " ".join(line.split("] ", 1)[-1] for line in last_lines)
