"""Bytes and time in, bytes out: sealed links, convening, sums and both methods."""
