"""Reads a user's TOML, JSON or text, and says what is wrong with it."""
