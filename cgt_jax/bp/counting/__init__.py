"""Belief propagation for tests that respond to the number of cases in a pool."""
