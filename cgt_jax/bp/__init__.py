"""Belief propagation. Start with ``lbp.py``, which is the paper's algorithm."""
