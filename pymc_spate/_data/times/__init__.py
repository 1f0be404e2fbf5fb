"""Dates as they are written and stored, and the steps between them."""
