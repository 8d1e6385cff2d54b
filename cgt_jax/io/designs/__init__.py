"""Designs, as matrices or as lists of ids."""
