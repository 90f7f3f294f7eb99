"""The cloud of particles, and the target that it follows: a product of factors."""
