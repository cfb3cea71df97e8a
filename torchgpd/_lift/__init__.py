"""Rewrite a problem with kinks as a smooth one with more variables and rows."""

from . import rules

__all__ = ["rules"]
