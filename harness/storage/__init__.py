"""Results folders: their formats, their lock and their one writer."""
