"""Whether a model, its data and their labels make the task that the user means."""
