"""Image files, folders of them, CIFAR's batches, and the MNIST test set."""
