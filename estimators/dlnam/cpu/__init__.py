"""The training step tuned for one CPU core: gradients by formula, in numba kernels."""
