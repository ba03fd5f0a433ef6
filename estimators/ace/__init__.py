"""The adaptive cumulative exposure model: a curve of a weighted sum of the exposure."""
