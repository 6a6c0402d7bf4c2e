"""The states of rest of an `ODE`, one for each experiment.

model       the model, which chooses between the two kinds of solution
search      follows the trajectories until all are at rest
laws        finds the totals that a right-hand side conserves
equations   the equations of rest, and Newton's method on them
solution    the derivatives
"""
