"""Leave-one-out cross-validation from one fit, and the comparison of models by it."""
