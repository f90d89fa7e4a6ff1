"""A scenario applied to a fitted model's inputs, and the cells that then lie outside what the animals met."""
