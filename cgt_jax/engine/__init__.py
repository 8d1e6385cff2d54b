"""Running a function of independent populations, on any device."""
