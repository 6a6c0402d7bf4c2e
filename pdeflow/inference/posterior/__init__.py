"""Posteriors, for which the objective is the negative logarithm of a density.

gaussian/    `laplace_approximation`, for fields and the scalars beside them
sampling/    `sample`, for scalars and vectors
premises     what both require of a problem, a fit and a folder
"""
