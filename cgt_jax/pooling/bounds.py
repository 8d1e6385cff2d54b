"""Bounds that keep every product of two messages within float32. Both kernels use them.

``docs/decoding.md`` says what they mean for results.
"""

MAX_RATIO = 1e15  # of one pool's message, either way
MAX_PRODUCT = 1e30  # of all of a member's pools
MAX_BELIEF = 1e22  # a member's posterior odds
MAX_ODDS = 1e12  # a member's message to a pool
MAX_FAMILY_LOGIT = 69.0
LOG_ZERO = -1e9  # outweighs any sum of bounded messages
