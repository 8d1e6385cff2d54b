"""The likeliest whole set of infected members."""
