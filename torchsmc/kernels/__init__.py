"""Compiled CPU loops. Each has a torch twin, in its model, for other devices."""
