"""Errors, checks and numerical helpers, which know nothing of group testing."""
