"""The parts that know nothing of models: errors, precision, devices, caches, checkpoints and numerics."""
