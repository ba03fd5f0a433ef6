"""The public functions behind `lagbench`, a file for each command."""
