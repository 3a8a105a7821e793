"""Centred data, its folds and its gaps, and the tiles of its covariance."""
