"""The ``cgt`` command.

So that ``--help`` is quick, what needs JAX is reached through the lazy ``cgt``, or is imported
when a command runs.
"""
