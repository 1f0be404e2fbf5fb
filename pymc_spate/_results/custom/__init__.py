"""Results for a field in a user's own PyMC model."""
