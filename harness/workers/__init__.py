"""What runs in a worker process: tasks, their devices, and sending results back."""
