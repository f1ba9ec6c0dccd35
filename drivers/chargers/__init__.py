"""Car chargers."""
