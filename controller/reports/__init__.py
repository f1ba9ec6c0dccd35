"""Tables and plots for a person."""
