"""Users' code: finding all of it, knowing when it has changed, and carrying it to the nodes."""
