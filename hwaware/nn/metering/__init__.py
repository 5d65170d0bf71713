"""Running a model, and counting what its circuits do."""
