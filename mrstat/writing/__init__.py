"""Maps and scans as files and messages."""
