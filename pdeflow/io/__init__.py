"""Meshes and tables in, fields out."""
