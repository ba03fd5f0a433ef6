"""The reports of `tune` and `power`, from their records."""
