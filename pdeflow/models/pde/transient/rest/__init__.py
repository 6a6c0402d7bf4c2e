"""The state of rest of a `Transient`.

model       the model, with the time steps that lead in
search      follows the dynamics, and finishes with Newton's method
dynamics    the model's equation, once it no longer changes with the time
resolvent   solves with a Jacobian that conserved totals make singular
null_space  tells conservation laws from other causes of that
stability   finds a mode that would grow from a root
solution    the derivatives
"""
