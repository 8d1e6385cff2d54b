"""Choosing a way to test, by simulation."""
