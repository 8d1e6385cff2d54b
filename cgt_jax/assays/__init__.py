"""What a test reads. Each assay is one file or folder, and ``dispatch.py`` lists them."""
