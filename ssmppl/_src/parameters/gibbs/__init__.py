"""The blocks of `samplers.Gibbs`, and what is needed to write one."""
