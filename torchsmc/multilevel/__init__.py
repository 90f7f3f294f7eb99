"""The Markov chains of a multilevel regression. They run side by side, on any device."""
