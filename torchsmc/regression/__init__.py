"""A regression on a table: its design, its converted rows, and the fit in the table's units."""
