"""Finite and infinite mixtures under conjugate priors."""
