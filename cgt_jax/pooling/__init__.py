"""Designs, sums along their edges, and posteriors."""
