"""Results, typed by hand or exported by an instrument."""
