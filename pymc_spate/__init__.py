"""Fields that drift and spread, in PyMC."""
