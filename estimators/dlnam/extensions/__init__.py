"""The hierarchical and the multitask DLNAM, which fit several groups or outcomes together."""
