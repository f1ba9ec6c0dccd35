"""Metered energy, the shadow battery and settlement."""
