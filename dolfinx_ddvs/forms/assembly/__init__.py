"""Parts, nodes and their connections, read into a `Network`."""
