"""Belief propagation that conditions on the family. Start with ``messages.py``."""
