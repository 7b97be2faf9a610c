"""The theses' experiments, one package for each thesis. `make reproduce` runs them."""
