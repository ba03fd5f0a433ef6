"""The report of one table's refits under several models."""
