"""Built-in models of series."""
