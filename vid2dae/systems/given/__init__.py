"""A user's own equations: reading them, posing them on the data, and fitting them with no first guess."""
