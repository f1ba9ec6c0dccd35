"""Water heaters."""
