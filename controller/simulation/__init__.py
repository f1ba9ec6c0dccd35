"""Streets in memory, and the rig that runs real processes."""
