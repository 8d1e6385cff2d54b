"""Reading and writing any table, whatever it holds."""
