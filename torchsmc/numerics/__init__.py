"""Numerical methods on plain tensors. They know nothing of models or samplers."""
