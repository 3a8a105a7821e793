"""The paper's equation (1): the nearest matrix with the same zeros and a floor."""
