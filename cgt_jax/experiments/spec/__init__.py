"""From a sweep's description to its cells."""
