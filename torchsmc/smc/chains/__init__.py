"""Many draws from a few Hamiltonian chains, for posteriors with too many parameters for weights."""
