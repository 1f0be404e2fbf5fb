"""Saved fits and checkpoints. docs/format.md describes the layout."""
