"""What an estimator and a fitted model must offer, and the checks of what they return."""
