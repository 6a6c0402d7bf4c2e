"""The objective: observations, noise models, costs, and the problem that sums them."""
