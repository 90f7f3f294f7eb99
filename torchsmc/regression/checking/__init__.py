"""Posterior predictive checks on a table, in the terms of its formula."""
