"""The statistics: y = X·β + Z·u + e, its variances, its predictions and its folds. They see only a `Backend`."""
