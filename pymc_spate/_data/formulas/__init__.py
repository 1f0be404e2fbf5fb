"""Formulas. formulaic codes their terms, but never sees their text."""

from .coding import Formula, Variables, Where, learn
from .expressions import Expression
from .levels import categories
from .syntax import Syntax, parse

__all__ = ["Expression", "Formula", "Syntax", "Variables", "Where", "categories", "learn", "parse"]
