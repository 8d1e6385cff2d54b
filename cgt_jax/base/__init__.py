"""Errors, checks, numerical helpers, and running independent populations on any device."""
