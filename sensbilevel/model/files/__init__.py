"""Model files, data files and the catalogue."""
