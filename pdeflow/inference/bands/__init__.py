"""The bands of predictions, for `predict` and for the report.

band         the band of some probes, by the delta method
curvature    the test of whether that method holds
curves       the smooth curves that a fit keeps for its report
draws        the bands that the draws of a posterior give
"""
