"""The parts that a conjugate mixture's components are made of."""
