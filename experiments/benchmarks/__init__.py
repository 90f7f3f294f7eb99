"""Timings against peers, each as a ratio within one run."""
