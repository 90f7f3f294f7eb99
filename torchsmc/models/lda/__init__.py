"""Latent Dirichlet allocation, its documents and its compiled chain."""
