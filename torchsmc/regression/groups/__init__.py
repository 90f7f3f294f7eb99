"""Group terms such as `(x | g)`: their levels, what varies with them, and their effects."""
