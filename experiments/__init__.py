"""Scripts that reproduce the papers. Run one with `python -m experiments.NAME`."""
