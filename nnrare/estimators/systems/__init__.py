"""Methods that serve only the papers' own systems."""
