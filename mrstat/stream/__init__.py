"""Messages, gadgets and the chains that they form."""
