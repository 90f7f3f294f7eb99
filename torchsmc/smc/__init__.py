"""The particle filter. Start at `loop.py`."""
