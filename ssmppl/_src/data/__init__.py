"""From a user's table to the checked rows that the filters scan."""
