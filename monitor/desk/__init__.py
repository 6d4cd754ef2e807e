"""The margin desk: the web page, the HTTP API and stress tests."""
