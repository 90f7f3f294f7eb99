"""The kinds of term whose sum is a predictor. A `Basis` in any file here is found by itself."""
