"""The kernels for a CPU: messages in odds, buffers that are updated in place, and lanes."""
