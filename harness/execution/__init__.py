"""Doing fits: the plan, the scheduler, its pools of workers and the fitting step."""
