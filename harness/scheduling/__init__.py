"""Planning fits, and placing them on a pool of workers."""
