"""Requests and nodes as the controller knows them. No I/O, and the only code that changes either."""
