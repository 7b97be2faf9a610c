"""Peters (2005): SMC samplers and trans-dimensional SMC."""
