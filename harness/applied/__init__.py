"""The estimators on a user's own table: `lagbench fit`."""
