"""What is kept of a cell: its id, its counts and the journal."""
