"""The gadget contract, and how a chain of gadgets is loaded and run."""
