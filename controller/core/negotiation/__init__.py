"""CoDES, ADMM and the bargain: how a group agrees on a schedule and splits its cost."""
