"""Rewrite a problem with kinks as a smooth one with more variables and rows."""
