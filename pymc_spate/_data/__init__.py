"""Labelled data to arrays and a frozen domain, and results back again."""
