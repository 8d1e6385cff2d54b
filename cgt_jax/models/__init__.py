"""Who is infected. Each model is one file, and ``catalogue.py`` lists them."""
