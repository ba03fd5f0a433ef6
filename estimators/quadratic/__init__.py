"""The likelihood of free surfaces as a quadratic, on which any prior is cheap to try."""
