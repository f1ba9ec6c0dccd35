"""Bytes and time in, bytes out: sealed datagrams, convening and masked sums.

A datagram may have 1,200 bytes and a message 1,024 datagrams; more is dropped. From an address where no member
has proved itself, the daemon opens 500 datagrams a second for each host. A total beyond 300 MW a home or 10¹² in
money makes a group give up and be called again.
"""
