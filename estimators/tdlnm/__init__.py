"""The treed DLNM of Mork and Wilson (2022)."""
