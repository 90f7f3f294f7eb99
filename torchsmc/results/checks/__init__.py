"""Posterior predictive checks: do the rows look like those that the model simulates?"""
