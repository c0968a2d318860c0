"""One module for each way that a model can arrive."""
