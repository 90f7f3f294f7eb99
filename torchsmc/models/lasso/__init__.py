"""The Bayesian lasso, and its compiled chain."""
