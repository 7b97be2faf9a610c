"""SMC samplers: one loop over a sequence of targets, and the moves that carry particles along it."""
