"""From a graph to pure functions: simulators, densities, Gaussian forms and Feynman-Kac models."""
