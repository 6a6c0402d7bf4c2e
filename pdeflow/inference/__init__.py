"""Estimates with their uncertainties: `estimate`, `profile`, `predict` and the posteriors."""

from pdeflow.stack import require_stack

require_stack()
