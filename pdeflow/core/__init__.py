"""Unknowns, form derivatives, compiled kernels, linear solvers and agreement between ranks."""

from pdeflow.stack import require_stack

require_stack()
