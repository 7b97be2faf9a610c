"""What knows nothing of models: errors, precision, devices, caches, checkpoints and numerics."""
