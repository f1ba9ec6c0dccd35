"""A frozen snapshot and a plan in, a command and its reason out."""
