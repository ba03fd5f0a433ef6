"""The fitting step, and what a fitted model is asked: errors, tables and summaries."""
