"""Regressions with effects for groups of rows."""
