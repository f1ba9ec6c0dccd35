"""One home with no I/O: readings, datagrams and time in; commands, datagrams and records out."""
