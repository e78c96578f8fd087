"""Statistical models, from solutions with their covariance."""
