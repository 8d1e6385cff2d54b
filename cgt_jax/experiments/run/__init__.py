"""Simulating cells."""
