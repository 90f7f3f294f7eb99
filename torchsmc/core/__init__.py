"""What a model is: its priors, its unconstrained space and the protocols that it may offer."""
