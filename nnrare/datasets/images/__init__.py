"""Image files, folders of them, CIFAR's batches, and resizing."""
