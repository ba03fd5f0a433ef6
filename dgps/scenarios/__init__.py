"""The built-in data-generating processes, and the parts that they share."""
