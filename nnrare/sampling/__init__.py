"""What the estimators are built from: particles, kernels, levels, proposals and intervals."""
