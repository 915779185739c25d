"""Reading and validating recipes and catalogs."""
