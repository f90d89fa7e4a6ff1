"""Points, lines and polygons on the grid's axes."""
