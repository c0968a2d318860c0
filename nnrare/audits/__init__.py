"""A model, a perturbation and an event made into a problem, and solved."""
