"""What LBP and FamilyBP share: settings, the convergence loop and the likelihood."""
