"""The state of rest of a `Transient`.

model       follows the dynamics, and finishes with Newton's method
dynamics    the model's equation, once it no longer changes with the time
resolvent   solves with a Jacobian that conserved totals make singular
stability   finds a mode that would grow from a root
solution    the conserved totals and the derivatives
"""
