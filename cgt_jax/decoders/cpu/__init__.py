"""What the CPU kernels of LBP and FamilyBP share: messages in odds, buffers, and lanes."""
