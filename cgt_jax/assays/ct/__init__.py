"""Quantitative PCR, in which loads add and are diluted."""
