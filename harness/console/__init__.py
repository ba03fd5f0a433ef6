"""The user's terminal or notebook: progress, and Ctrl-C."""
