"""Noise laws: the likelihood of a measurement, given its prediction.

law             `Noise`, which says how to write one
normal, student, laplace, counts      the laws that come with the package
variant         laws that are made from another
censoring       any of them, for data of which some are only limits
loss            the sum over independent data, with its derivatives
correlation     that sum for Gaussian errors that are correlated in time
"""
