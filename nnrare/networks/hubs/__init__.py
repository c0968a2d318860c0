"""Pretrained models by name, each through its own library, with its own preprocessing and class names."""
