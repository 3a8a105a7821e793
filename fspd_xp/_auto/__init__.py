"""``method="auto"``: choose the first stage and its shrinkage by held-out likelihood."""
