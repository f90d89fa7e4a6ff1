"""The linear algebra of a chain on a grid, which maps, corridors and forecasts share."""
