"""The standard errors and the covariance of a fit, and the reasons to doubt them."""
