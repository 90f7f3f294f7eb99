"""From a user's files to typed columns. It knows nothing of models."""
