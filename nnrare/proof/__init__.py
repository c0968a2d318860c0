"""The exact search on a dense ReLU network: bounds, relaxations, and branch and bound."""
