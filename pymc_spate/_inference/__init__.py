"""From a model's density to estimates and draws."""
