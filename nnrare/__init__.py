"""How likely is random input noise to change a trained classifier's decision?"""

__version__ = "0.1.0"
