"""What a test reads. Each assay is one file or folder, and ``catalogue.py`` lists them."""
