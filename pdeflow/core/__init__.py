"""Unknowns, form derivatives, compiled kernels, linear solvers and agreement between ranks.

Importing this package loads DOLFINx, warns of a launcher that does not match its MPI, and wraps the
conversion of a `fem.Constant` to a number as `pdeflow.core.symbolic.conversions` describes.
"""

import importlib
import warnings

from pdeflow.stack import require_stack

require_stack()

# These modules import the stack themselves, so they must wait for the check above.
_launcher = importlib.import_module("pdeflow.core.parallel.launcher")
_conversions = importlib.import_module("pdeflow.core.symbolic.conversions")

_conversions.note_conversions()
# It is no error, because a launcher may be meant to start independent fits.
if _launcher.unconnected_processes():
    warnings.warn(_launcher.unconnected_processes(), stacklevel=1)
