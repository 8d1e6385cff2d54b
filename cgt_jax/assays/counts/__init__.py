"""Tests that respond to the number of cases in a pool."""
