"""The insides of `TableDataset`: from a user's files to shuffled rows of numbers."""
