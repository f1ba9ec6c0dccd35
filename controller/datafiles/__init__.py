"""Reads the meter exports, price downloads and plain tables that people have."""
