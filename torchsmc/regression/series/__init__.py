"""Regressions on rows in time order: a level, trend, seasons and ARMA errors, beside columns."""
