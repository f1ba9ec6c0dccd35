"""Bytes and time in, bytes out: sealed datagrams, convening and masked sums."""
