"""`least_squares`: from residuals and their weights to the objective of a search."""
