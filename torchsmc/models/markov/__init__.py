"""Mixtures of Markov chains, and their compiled chain."""
