"""What the compiler knows about each family of distributions."""

# Importing these registers their rules.
from ssmppl._src.language.families import beta, counts, gaussian, positive, student  # noqa: F401
