"""A likelihood as coefficients, predictors and a formula, and its sums and derivatives."""
