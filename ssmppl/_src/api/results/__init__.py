"""What the calls return. Everything here is backed by NumPy."""
