"""The repair: from a symmetric matrix to a positive-definite one with the same zeros."""
