"""The first stage: from data to a sparse, possibly indefinite estimate."""
