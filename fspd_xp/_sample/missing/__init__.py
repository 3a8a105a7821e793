"""Missing values: covariances by pairs, filling in, short histories, and what each costs."""
