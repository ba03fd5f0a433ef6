"""The distributed lag neural additive model. Only `estimator` is free of torch."""
