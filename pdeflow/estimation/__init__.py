"""Starts, the fit and its files, and uncertainty."""
