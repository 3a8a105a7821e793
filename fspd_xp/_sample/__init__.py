"""Centred data, its folds and its missing values, and the tiles of its covariance."""
