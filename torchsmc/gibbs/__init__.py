"""Markov chains for models with a latent variable in each row."""

from torchsmc.gibbs.sampler import GibbsSampler

__all__ = ["GibbsSampler"]
