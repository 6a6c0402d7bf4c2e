"""Discrete-time models."""
