"""Recipes for the C code that FFCx generates.

FFCx would compile its code through setuptools, which takes longer to set up than the compiler
takes for a small form, and cannot run beside other work. So the same code is written here, and
compiled by one command, with the options that DOLFINx and Python would give.

A *module* is an extension of Python, under the name by which DOLFINx looks for it. A *kernel*,
which only pdeflow's own C calls, is a plain library, and so saves reading Python's headers.
"""

import contextlib
import io
import os
import platform
import shlex
import sysconfig
from itertools import dropwhile
from pathlib import Path

import cffi
import ffcx
import ffcx.codegeneration
import ffcx.codegeneration.jit as ffcx_jit
import ffcx.naming
import numpy as np
import ufl
from dolfinx import jit

from pdeflow.core.arrays import Array
from pdeflow.core.compile.compiler import Command, Recipe
from pdeflow.core.symbolic.expressions import Expr
from pdeflow.stack import c_compiler

type Code = ufl.Form | tuple[Expr, Array]
"""A form, or an expression with the points of the reference cell at which it is taken."""

LIBRARY = "library.so"
"""The one file of an entry that is a plain library. The loaders of all systems take this ending."""

KERNEL_ADDRESS = "kernel_address"
"""The function of a kernel's library that returns the address of FFCx's function."""

DIGEST_LENGTH = 20
"""The hexadecimal digits of the hash in an entry's name: 80 bits, too many for a collision."""

# What FFCx looks for in its cache: the source, the mark that it is finished, and the module.
_MODULE_FILES = ("*.c", "*.c.cached", "*.so")

# In a module, Python's headers have the C library declare what the standard lacks, such as Bessel
# functions. An older compiler would take a function that is not declared to return an integer.
_KERNEL_FLAGS = ("-D_GNU_SOURCE", "-D_DARWIN_C_SOURCE", "-Werror=implicit-function-declaration")

# `fem.form` and `fem.Expression` pass this to FFCx.
_FFCX_OPTIONS = {"scalar_type": np.float64}


def module_recipe(code: Code, cache: Path) -> Recipe:
    """The recipe of the module that DOLFINx loads for a form or an expression."""

    def write(folder: Path) -> Command:
        name = _module_name(code)
        module = cffi.FFI()
        module.set_source(name, _source(code, name))
        module.cdef(_declarations(code, name))
        source = folder / f"{name}.c"
        with contextlib.redirect_stdout(io.StringIO()):
            module.emit_c_code(str(source))
        source.with_suffix(".c.cached").touch()
        return _command(source, folder / f"{name}{sysconfig.get_config_var('EXT_SUFFIX')}")

    return Recipe(cache / f"ffcx_{_digest(code)}", _MODULE_FILES, write)


def kernel_recipe(expression: Expr, points: Array, cache: Path) -> Recipe:
    """The recipe of a library that has the function `KERNEL_ADDRESS`."""
    code = (expression, points)

    def write(folder: Path) -> Command:
        namespace = "kernel"
        function = f"{ffcx.naming.expression_name(code, namespace)}.tabulate_tensor_float64"
        getter = f"void *{KERNEL_ADDRESS}(void) {{ return (void *){function}; }}\n"
        source = folder / "kernel.c"
        source.write_text(f"{_source(code, namespace)}\n{getter}", encoding="utf-8")
        return [*_command(source, folder / LIBRARY), *_KERNEL_FLAGS]

    return Recipe(cache / f"kernel_{_digest(code)}", [LIBRARY], write)


def node_platform() -> tuple[str, tuple[str, str]]:
    """What compiled code needs of a node. Those of a cluster may differ and yet share one cache."""
    return platform.machine(), platform.libc_ver()


def _settings() -> tuple[object, object, object, list[str]]:
    """What FFCx names its modules by, beside their code."""
    options = jit.get_options()
    return (
        sorted(ffcx.get_options(_FFCX_OPTIONS).items()),
        options["cffi_extra_compile_args"],
        options["cffi_debug"],
        sysconfig.get_config_vars("CFLAGS", "SOABI"),
    )


def _digest(code: Code) -> str:
    signature: str = ffcx.naming.compute_signature([code], repr((_settings(), node_platform())))
    return signature[:DIGEST_LENGTH]


def _module_name(code: Code) -> str:
    """The name that FFCx looks for. If it does not find it, it builds the module by itself."""
    *options, of_python = _settings()
    tag = "".join(map(str, [*options, *of_python]))
    kind = "forms" if isinstance(code, ufl.Form) else "expressions"
    return f"libffcx_{kind}_{ffcx.naming.compute_signature([code], tag)}"


def _source(code: Code, namespace: str) -> str:
    import ffcx.compiler  # which a full cache never needs

    options = ffcx.get_options(_FFCX_OPTIONS)
    (_, source), _ = ffcx.compiler.compile_ufl_objects([code], options, namespace=namespace)
    return str(source)


def _declarations(code: Code, namespace: str) -> str:
    """What a module shows to Python: the types of UFCx, and its one object."""
    header = ffcx_jit.UFC_HEADER_DECL.format("float64")
    types = f"{header}{ffcx_jit.UFC_INTEGRAL_DECL}{ffcx_jit.UFC_FORM_DECL}"
    if isinstance(code, ufl.Form):
        return f"{types}extern ufcx_form {ffcx.naming.form_name(code, 0, namespace)};\n"
    name = ffcx.naming.expression_name(code, namespace)
    return f"{types}{ffcx_jit.UFC_EXPRESSION_DECL}extern ufcx_expression {name};\n"


def _command(source: Path, target: Path) -> Command:
    """Compile and link as Python does for an extension, and with DOLFINx's options."""
    options = jit.get_options()
    headers = (
        ffcx.codegeneration.get_include_path(),
        sysconfig.get_path("include"),
        sysconfig.get_path("platinclude"),
    )
    # The command that links begins with the name of a compiler too.
    linking = dropwhile(lambda word: not word.startswith("-"), _of_python("LDSHARED"))
    return [
        *c_compiler(),
        *_of_python("CFLAGS", "CCSHARED"),
        *_of_environment("CFLAGS", "CPPFLAGS"),
        *(f"-I{folder}" for folder in headers),
        *(["-g"] if options["cffi_debug"] else []),
        "-std=c17",
        *options["cffi_extra_compile_args"],
        source,
        *linking,
        *_of_environment("LDFLAGS"),
        *(f"-l{library}" for library in ("m", *(options["cffi_libraries"] or ()))),
        "-o",
        target,
    ]


def _of_python(*names: str) -> list[str]:
    """The words of some variables of Python's own build."""
    return [word for name in names for word in shlex.split(sysconfig.get_config_var(name) or "")]


def _of_environment(*names: str) -> list[str]:
    return [word for name in names for word in shlex.split(os.environ.get(name, ""))]
