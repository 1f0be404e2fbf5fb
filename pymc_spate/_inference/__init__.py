"""From a model's density to estimates and draws. Nothing here knows one family from another."""
