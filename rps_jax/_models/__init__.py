"""Models, which turn a pool's summed statistics into a loss and an estimate, and priors."""
