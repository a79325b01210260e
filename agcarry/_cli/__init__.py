"""The command line. It parses and calls; numerical libraries load inside the commands."""
