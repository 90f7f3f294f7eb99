"""The families of regression."""
